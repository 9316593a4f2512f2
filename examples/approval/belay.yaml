# A person has the last word. While the run waits, it holds no process.
#
#   belay run belay.yaml --id notes
#   belay cp notes:draft/1/write:NOTES.txt -
#   belay approve notes draft/1/review --reject --comment 'Mention the new flag.'
#   belay approve notes draft/2/review
version: 1
name: approval
sandboxes:
  dev: {image: host}
steps:
  - id: draft
    gate:
      attempts: 5
      do:
        - id: write # an agent step would take the feedback in its prompt
          env: {FEEDBACK: "${{ gate.feedback }}"}
          run: printf 'Release notes\n%s\n' "$FEEDBACK" > NOTES.txt
      check:
        - id: review
          approve: Are these notes ready to publish?

  - id: publish
    run: echo "publishing once, with the key $BELAY_IDEMPOTENCY_KEY"; cat NOTES.txt
