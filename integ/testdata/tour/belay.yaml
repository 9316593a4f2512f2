version: 1
name: fix-and-tune
inputs:
  size: {type: integer, default: 100000}
sandboxes:
  dev: {image: host, copy: {stats: /workspace}}
steps:
  - {id: install, run: "chmod +x *.sh; sleep 0.4"}
  - id: fix
    gate:
      do:
        - id: edit
          env: {ATTEMPT: "${{ gate.attempt }}"}
          run: |
            sleep 0.6
            sed -i 's/sort |/sort -n |/' median.sh
            [ "$ATTEMPT" = 1 ] && exit
            sed -i 's/^    END .*/    END {\n      low = int((NR + 1) \/ 2); high = int(NR \/ 2) + 1\n      print (value[low] + value[high]) \/ 2\n    }/' median.sh
            echo 'median sorts by value, and averages the middle two.' > CHANGES.md
      check: [{id: test, run: ./test.sh}]
  - id: tune
    foreach:
      items: [C, C.UTF-8]
      do:
        - id: bench
          env: {LC_ALL: "${{ item }}", SIZE: "${{ inputs.size }}"}
          run: |
            began=$(date +%s%N)
            for round in 1 2 3 4; do seq "$SIZE" | shuf | ./median.sh; done
            echo "{\"ms\": $((($(date +%s%N) - began) / 1000000))}" > "$BELAY_OUTPUT"
      pick: -steps.bench.output.ms
  - {id: review, approve: "Publish this version of median.sh?"}
  - {id: publish, run: tar -czf median.tar.gz median.sh}
