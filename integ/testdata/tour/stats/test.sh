#!/bin/sh
for case in '10: 10 9 100' '2.5: 1 2 3 4'; do
  sleep 0.15
  got=$(printf '%s\n' ${case#*:} | ./median.sh)
  if [ "$got" = "${case%:*}" ]; then
    printf '\033[32mok\033[0m    the median of%s\n' "${case#*:}"
  else
    printf '\033[1;31mFAIL\033[0m  the median of%s is %s, and not %s\n' "${case#*:}" "${case%:*}" "$got"
    exit 1
  fi
done
