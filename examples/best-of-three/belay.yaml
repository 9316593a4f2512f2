# Three models try the same task on forks of the files. Of those whose tests pass,
# the smallest change wins. This file goes in an npm project that is in git.
#
#   ANTHROPIC_API_KEY=... belay run belay.yaml --id best --input task='Add a --quiet flag.'
#   belay diff best try --patch | git apply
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
    copy: {.: /workspace}
    network: {allow: [api.anthropic.com, registry.npmjs.org]}
    snapshot: {exclude: [/root/.npm], max_size: 1GiB}
steps:
  - id: install
    run: npm install --global @anthropic-ai/claude-code && npm install

  - id: try
    foreach:
      items: inputs.models
      concurrency: 3
      do:
        - {id: edit, agent: claude, model: "${{ item }}", prompt: "${{ inputs.task }}", timeout: 30m}
        - {id: test, run: npm test, timeout: 10m} # a branch that fails is out of the race
        - id: size
          run: git add --intent-to-add . && git diff HEAD | wc -l > "$BELAY_OUTPUT"
      pick: -steps.size.output
