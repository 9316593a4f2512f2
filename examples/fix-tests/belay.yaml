# An agent works until the tests pass. This file goes in an npm project that is in git, with its tests in test/.
#
#   ANTHROPIC_API_KEY=... belay run belay.yaml --id fix
#   belay apply fix
version: 1
name: fix-tests
secrets:
  - {name: ANTHROPIC_API_KEY, hosts: [api.anthropic.com]} # the sandbox never holds it
budget: {usd: 5}
sandboxes:
  dev:
    image: node:22
    repo: . # your checkout as it is now, without what git ignores
    setup: # later runs reuse its result, until one of these files changes
      files: [package*.json]
      run: |
        set -e
        npm install --global @anthropic-ai/claude-code
        npm install
    network: {allow: [api.anthropic.com, registry.npmjs.org]}
steps:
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
