# Kill this while `report` runs, then resume it. `count` does not run again, and
# the half-written report is gone, so every line is in the result exactly once.
version: 1
name: word-count
sandboxes:
  dev:
    image: host # this machine's /usr, so there is nothing to download
    copy: {./rope.txt: /workspace}
steps:
  - id: count
    run: |
      set -e
      tr -cs 'A-Za-z' '\n' < rope.txt | tr 'A-Z' 'a-z' | sort | uniq -c | sort -k1,1nr -k2 > counts.txt
      echo "{\"words\": $(wc -l < counts.txt)}" | tee "$BELAY_OUTPUT"

  - id: report
    run: |
      set -e
      for n in 1 2 3 4; do
        sed -n "${n}p" counts.txt >> report.txt
        echo "wrote line $n of 4"
        sleep 0.5
      done

  - id: check
    env:
      WORDS: ${{ steps.count.output.words }}
    run: |
      set -e
      test "$(wc -l < report.txt)" = 4
      echo "the report has the top 4 of $WORDS words, each once"
