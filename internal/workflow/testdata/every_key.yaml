version: 1
name: every-key
x-anything: {at: all}
inputs: {word: {type: string, description: Any, default: some}}
secrets: [PLAIN, {name: BOUND, hosts: [example.com]}]
env: {A: b}
shell: bash
budget: {usd: 1.5, tokens: 1000}
sandboxes:
  dev:
    image: alpine
    workdir: /w
    user: app
    sudo: true
    repo: .
    entrypoint: [sh]
    command: [-i]
    env: {B: c}
    copy: {from: to}
    setup: {run: make deps, files: [go.mod], shell: sh, env: {E: f}, user: root, timeout: 10m}
    resources: {cpus: 0.5, memory: 1GiB, pids: 100, shm: 1GiB}
    network: {allow: [example.com]}
    snapshot: {exclude: [/tmp], max_size: 1GiB}
  lab: {compose: [compose.yaml], service: web, profiles: [all], env_file: test.env, network: full, snapshot: false}
steps:
  - id: command
    if: "true"
    in: dev
    run: make
    shell: sh
    env: {C: d}
    user: root
    workdir: sub
    copy: {from: to}
    timeout: 1h30m
    retry: {attempts: 2, backoff: 1s}
    capture: [log]
    output_schema: {}
  - {id: db, in: dev, shell: bash, service: {run: postgres, ready: pg_isready, timeout: 30s}}
  - {id: ask, in: dev, agent: claude, prompt: Hello, model: any, args: [-v], continue: true, price: {input: 1, cached_input: 0.1, output: 5}}
  - {id: gate, gate: {attempts: 2, reset: true, do: [{id: a, approve: Sure}], check: [{id: b, approve: Sure}]}}
  - {id: each, foreach: {items: [1], concurrency: 2, pick: index, do: [{id: a, approve: Sure}]}}
  - {id: both, parallel: {concurrency: 2, pick: "true", branches: {one: [{id: a, approve: Sure}]}}}
  - id: ship
    in: dev
    deploy:
      name: site
      environment: staging
      command: [httpd]
      env_vars: {D: e}
      secret_vars: [D]
      restart_policy: always
      ports: [81, {container_port: 80, host_port: 8080, protocol: tcp}]
      volumes: [{source: data, target: /data, read_only: true}]
      health_check: {enabled: true, endpoint: /, port: 80, interval: 1, timeout: 1, retries: 1}
      https_routing: {enabled: true, hostname: example.com, path_prefix: /app, middlewares: [compress]}
