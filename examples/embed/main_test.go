package main

import "os"

func Example() {
	defer func(given []string) { os.Args = given }(os.Args)
	for _, request := range [][2]string{{"alice", "delete"}, {"bob", "delete"}, {"bob", "read"}, {"nobody", "read"}} {
		os.Args = []string{"embed", request[0], request[1]}
		main()
	}
	// Output:
	// true
	// false
	// true
	// false
}
