version: 1
inputs: {image: {default: host}, package: {default: ./...}, model: {default: sonnet}}
sandboxes: {dev: {image: "${{ inputs.image }}", repo: .}}
steps:
  - {id: build, run: mkdir dist; echo built > dist/app}
  - {id: fix, run: echo fixed > fixed}
  - {id: test, run: echo passed | tee /tmp/report.txt}
  - {id: review, approve: Good?}
  - {id: sign-off, approve: Sure?}
