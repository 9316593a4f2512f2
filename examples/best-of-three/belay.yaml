# Three models try the same task on forks of the files. Of those whose tests pass,
# the smallest change wins. This file goes in an npm project that is in git.
#
#   ANTHROPIC_API_KEY=... belay run belay.yaml --id best --input task='Add a --quiet flag.'
#   belay apply best
version: 1
name: best-of-three
inputs:
  task: {description: What the agents are to do.}
  models: {type: array, default: [haiku, sonnet, opus]}
secrets:
  - {name: ANTHROPIC_API_KEY, hosts: [api.anthropic.com]}
budget: {usd: 15}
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
  - id: try
    foreach:
      items: inputs.models
      concurrency: 3
      do:
        - {id: edit, agent: claude, model: "${{ item }}", prompt: "${{ inputs.task }}", timeout: 30m}
        - {id: test, run: npm test, timeout: 10m} # a branch that fails is out of the race
        - id: size
          run: |
            set -e
            git add --intent-to-add .
            git diff HEAD > /tmp/change.diff
            wc -l < /tmp/change.diff > "$BELAY_OUTPUT"
      pick: -steps.size.output
