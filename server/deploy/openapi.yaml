openapi: 3.0.3
info:
  title: belay deployments
  version: "1"
  description: Runs containers in environments, and updates them with health checks and rollback. Later releases may add fields and error codes.
security: [{bearer: []}]
paths:
  /api/environments:
    get:
      summary: List the environments that the caller may use
      responses:
        "200":
          description: By name
          content:
            application/json:
              schema:
                type: object
                required: [environments]
                properties:
                  environments:
                    type: array
                    items: {type: object, required: [id, name], properties: {id: {type: string}, name: {type: string}}}
        default: {$ref: "#/components/responses/Error"}
  /api/environments/{environment_id}/images:
    parameters: [{$ref: "#/components/parameters/Environment"}, {$ref: "#/components/parameters/User"}]
    post:
      summary: Send an image that is in no registry
      requestBody:
        required: true
        description: An OCI layout, a docker save archive or a root filesystem, of up to 16 GiB
        content: {application/x-tar: {schema: {type: string, format: binary}}}
      responses:
        "201":
          description: What to call it in a request
          content:
            application/json:
              schema: {type: object, required: [image, tag], properties: {image: {type: string}, tag: {type: string}}}
        default: {$ref: "#/components/responses/Error"}
  /api/environments/{environment_id}/containers:
    parameters: [{$ref: "#/components/parameters/Environment"}, {$ref: "#/components/parameters/User"}]
    get:
      summary: List the deployments
      responses:
        "200":
          description: By name
          content:
            application/json:
              schema: {type: object, required: [containers], properties: {containers: {type: array, items: {$ref: "#/components/schemas/Deployment"}}}}
        default: {$ref: "#/components/responses/Error"}
    post:
      summary: Deploy a container, or update the one of that name
      description: The same request as the last changes nothing, and pulls nothing. The work goes on if the caller hangs up.
      parameters: [{$ref: "#/components/parameters/Key"}, {$ref: "#/components/parameters/Prefer"}]
      requestBody: {$ref: "#/components/requestBodies/Request"}
      responses:
        "200": {$ref: "#/components/responses/Deployment"}
        "201": {$ref: "#/components/responses/Deployment"}
        default: {$ref: "#/components/responses/Error"}
  /api/environments/{environment_id}/containers/{id}:
    parameters: [{$ref: "#/components/parameters/Environment"}, {$ref: "#/components/parameters/ID"}, {$ref: "#/components/parameters/User"}]
    get:
      summary: Describe a deployment
      responses:
        "200": {$ref: "#/components/responses/Deployment"}
        default: {$ref: "#/components/responses/Error"}
    put:
      summary: Update a deployment
      description: Always pulls, so it also takes up a tag that has moved. The name must stay the same.
      parameters: [{$ref: "#/components/parameters/Key"}, {$ref: "#/components/parameters/Prefer"}]
      requestBody: {$ref: "#/components/requestBodies/Request"}
      responses:
        "200": {$ref: "#/components/responses/Deployment"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      summary: Drain and remove a deployment. Its named volumes stay
      responses:
        "204": {description: Removed}
        default: {$ref: "#/components/responses/Error"}
  /api/environments/{environment_id}/containers/{id}/abort:
    parameters: [{$ref: "#/components/parameters/Environment"}, {$ref: "#/components/parameters/ID"}, {$ref: "#/components/parameters/User"}]
    post:
      summary: Roll back the update that is under way, if it has not taken the traffic yet
      responses:
        "204": {description: The update has ended}
        default: {$ref: "#/components/responses/Error"}
  /api/environments/{environment_id}/containers/{id}/logs:
    parameters: [{$ref: "#/components/parameters/Environment"}, {$ref: "#/components/parameters/ID"}, {$ref: "#/components/parameters/User"}]
    get:
      summary: The output of the container that serves now, with secret variables masked
      parameters:
        - {name: tail, in: query, description: Only this many of the last lines, schema: {type: integer}}
        - {name: follow, in: query, schema: {type: boolean, default: false}}
      responses:
        "200": {description: stdout and stderr together, content: {text/plain: {schema: {type: string}}}}
        default: {$ref: "#/components/responses/Error"}
components:
  securitySchemes:
    bearer: {type: http, scheme: bearer, bearerFormat: JWT}
  parameters:
    Environment: {name: environment_id, in: path, required: true, description: Its UUID or its name, schema: {type: string}}
    ID: {name: id, in: path, required: true, description: The deployment's UUID or its name, schema: {type: string}}
    User: {name: X-User-DN, in: header, description: "If sent, it must be the token's user", schema: {type: string}}
    Key:
      name: Idempotency-Key
      in: header
      description: A request whose key is among the deployment's last 1,000 that succeeded changes nothing. One whose key is in progress waits for it
      schema: {type: string, maxLength: 128}
    Prefer:
      name: Prefer
      in: header
      description: With "progress", each phase is announced by a 102 response that has a Deployment-Phase header
      schema: {type: string}
  requestBodies:
    Request: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Request"}}}}
  responses:
    Deployment: {description: The deployment, content: {application/json: {schema: {$ref: "#/components/schemas/Deployment"}}}}
    Error:
      description: |
        400 validation_error or port_conflict; 401 unauthorized; 403 forbidden; 404 not_found; 409 conflict;
        422 invalid_image; 500 deployment_failed or internal_error; 503 unavailable
      content: {application/json: {schema: {$ref: "#/components/schemas/Error"}}}
  schemas:
    Port: {type: integer, minimum: 1, maximum: 65535}
    Request:
      type: object
      additionalProperties: false
      required: [name, image, tag]
      properties:
        name: {type: string, pattern: "^[A-Za-z0-9][A-Za-z0-9_-]{1,63}$"}
        image: {type: string, description: Without its tag}
        tag: {type: string, description: "A tag, or a sha256: digest"}
        ports:
          type: array
          maxItems: 100
          items:
            type: object
            required: [container_port]
            properties:
              container_port: {$ref: "#/components/schemas/Port"}
              host_port: {$ref: "#/components/schemas/Port"}
              protocol: {type: string, enum: [tcp, udp], default: tcp}
        env_vars: {type: object, additionalProperties: {type: string}, description: Never stored or sent back}
        secret_vars: {type: array, items: {type: string}, description: Names to mask in logs beside those that look secret}
        volumes:
          type: array
          maxItems: 100
          items:
            type: object
            required: [source, target]
            properties:
              source: {type: string, description: "A volume's name, or a path below one of the environment's roots"}
              target: {type: string}
              read_only: {type: boolean, default: false}
        restart_policy: {type: string, enum: ["no", always, unless-stopped, on-failure], default: unless-stopped}
        health_check:
          type: object
          properties:
            enabled: {type: boolean, default: true}
            endpoint: {type: string, description: "A path that must answer 200, or tcp"}
            port: {$ref: "#/components/schemas/Port"}
            interval: {type: integer, minimum: 1, maximum: 3600, default: 5}
            timeout: {type: integer, minimum: 1, maximum: 3600, default: 5}
            retries: {type: integer, minimum: 1, maximum: 3600, default: 12}
        https_routing:
          type: object
          properties:
            enabled: {type: boolean, default: false}
            hostname: {type: string}
            path_prefix: {type: string, nullable: true}
            middlewares: {type: array, items: {type: string, enum: [compress, rate-limit]}}
    Deployment:
      type: object
      required: [id, environment_id, name, image, status, version, created_at, updated_at, deployment, container_details, _links]
      properties:
        id: {type: string, format: uuid}
        environment_id: {type: string, format: uuid}
        name: {type: string}
        image: {type: string}
        status: {type: string, description: "The container's state in Docker's words; or deploying, missing or unknown"}
        phase: {type: string, enum: [pulling, starting, checking, rolling_back, switching, draining, removing, renaming, deleting]}
        version: {type: string}
        previous_version: {type: string}
        created_at: {type: string, format: date-time}
        updated_at: {type: string, format: date-time}
        deployment:
          type: object
          required: [strategy, health_check_passed, rollback_triggered, deployment_time_seconds]
          properties:
            strategy: {type: string}
            health_check_passed: {type: boolean, description: False if it has no health check}
            rollback_triggered: {type: boolean, description: Set once an update has failed since this version}
            deployment_time_seconds: {type: integer}
            update_type: {type: string, enum: [version_upgrade, config_change, none]}
            old_container_removed: {type: boolean}
        https_url: {type: string}
        url: {type: string, description: "https_url, or else that of the host port"}
        container_details:
          type: object
          required: [id, state, ports]
          properties:
            id: {type: string}
            state: {type: string}
            started_at: {type: string, format: date-time}
            ports: {type: object, additionalProperties: {type: string}}
        _links:
          type: object
          required: [self, logs]
          properties: {self: {type: string}, logs: {type: string}, portainer: {type: string}}
    Error:
      type: object
      required: [error, message, details]
      properties:
        error: {type: string}
        message: {type: string}
        details:
          oneOf:
            - {type: string}
            - {type: array, items: {type: object, required: [field, message], properties: {field: {type: string}, message: {type: string}}}}
            - type: object
              required: [requested_port]
              properties: {requested_port: {type: integer}, conflicting_container: {type: string}, conflicting_container_id: {type: string}}
            - type: object
              required: [image, error, registry]
              properties: {image: {type: string}, error: {type: string}, registry: {type: string}}
            - {$ref: "#/components/schemas/Failure"}
        current_state:
          type: object
          required: [version, status]
          properties: {version: {type: string}, status: {type: string}, https_url: {type: string}}
    Failure:
      type: object
      required: [container_name, attempted_version, reason, rollback]
      properties:
        container_name: {type: string}
        attempted_version: {type: string}
        reason: {type: string}
        logs: {type: string, description: The end of the new container's output}
        health_check:
          type: object
          required: [endpoint, port, failed_attempts, last_error, error_code]
          properties: {endpoint: {type: string}, port: {type: integer}, failed_attempts: {type: integer}, last_error: {type: string}, error_code: {type: string}}
        rollback:
          type: object
          required: [performed]
          properties: {performed: {type: boolean}, current_version: {type: string}, container_id: {type: string}, status: {type: string}}
