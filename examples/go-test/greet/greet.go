// Command greet greets whoever is named.
package main

import (
	"fmt"
	"os"
	"strings"
)

func greeting(names []string) string {
	if len(names) == 0 {
		return "On belay?"
	}
	return "Belay on, " + strings.Join(names, " and ")
}

func main() { fmt.Println(greeting(os.Args[1:])) }
