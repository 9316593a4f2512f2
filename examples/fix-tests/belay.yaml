# An agent works until the tests pass. This file goes in an npm project whose tests are in test/.
#
#   ANTHROPIC_API_KEY=... belay run belay.yaml --id fix
#   belay diff fix fix --patch | git apply
version: 1
name: fix-tests
secrets:
  - {name: ANTHROPIC_API_KEY, hosts: [api.anthropic.com]} # the sandbox never holds it
budget: {usd: 5}
sandboxes:
  dev:
    image: node:22
    copy: {.: /workspace}
    network: {allow: [api.anthropic.com, registry.npmjs.org]}
    snapshot: {exclude: [/root/.npm], max_size: 1GiB}
steps:
  - id: install
    run: npm install --global @anthropic-ai/claude-code && npm install

  - id: fix
    gate:
      attempts: 3
      do:
        - id: edit
          agent: claude
          continue: true # each attempt remembers the last
          timeout: 30m
          prompt: |
            Make `npm test` pass, without changing the tests.
            ${{ gate.feedback }}
      check:
        - id: test
          copy: {./test: test, ./package.json: .} # the originals, whatever the agent did to them
          run: npm test
          timeout: 10m
