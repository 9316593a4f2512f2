#!/bin/sh
# Prints the median of the numbers on stdin.
median() {
  sort | awk '
    { value[NR] = $1 }
    END { print value[int(NR / 2) + 1] }
  '
}
median
