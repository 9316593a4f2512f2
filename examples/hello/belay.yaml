# A workflow for belay. Try it, press Ctrl-C or kill -9 it half way, and resume it:
#
#   belay run belay.yaml --id first
#   belay resume first
#   belay diff first write --patch
#   belay fork first --from write --input name=belayer
#
# belay ui shows all this in a browser, and belay schema helps your editor with this file.
version: 1
name: hello

inputs:
  name: {default: climber}

sandboxes:
  dev:
    image: host # this machine's /usr, read-only, so there is nothing to download
    # repo: .                             # your git checkout; belay apply brings the work back
    # network: {allow: [example.com]}     # there is no network unless you say so

# Each step is committed together with the sandbox's files, and then never runs again.
steps:
  - id: write
    env: {NAME: "${{ inputs.name }}"} # values reach a script as variables, never as code
    run: echo "On belay, $NAME?" | tee calls.txt

  # If this is cut short, it starts over from the files that `write` left.
  - id: climb
    run: |
      set -e # stop at the first command that fails
      for pitch in 1 2 3; do
        echo "Pitch $pitch" | tee -a calls.txt
        sleep 1
      done
      echo "{\"lines\": $(wc -l < calls.txt)}" > "$BELAY_OUTPUT"

  # What a step writes to $BELAY_OUTPUT is there for later ones.
  - id: finish
    if: steps.climb.output.lines == 4
    run: echo "Off belay, with each pitch in the file once."
