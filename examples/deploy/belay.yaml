# Builds a site, and puts it where someone can try it. Run it again, and the new
# version takes over at the same URL with no request lost.
#
#   belay run belay.yaml
#   belay deploy rm site
version: 1
name: deploy
inputs:
  image: {default: "busybox:1.37"}
sandboxes:
  dev: {image: "${{ inputs.image }}"}
steps:
  - id: build
    run: echo "<h1>Hello from run $BELAY_RUN_ID</h1>" > index.html

  - id: ship
    deploy:
      name: site
      command: [sh, -c, "trap exit TERM; httpd -f -v -p 8080 & wait"]
      ports: [8080]
      health_check: {endpoint: /, port: 8080}

  - id: announce
    env: {URL: "${{ steps.ship.output.url }}"}
    run: echo "Try it at $URL"
