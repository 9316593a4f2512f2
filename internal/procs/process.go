package procs

// Process is one live process.
type Process struct {
	ID, Parent int
	// Name is the kernel's short name for it.
	Name string
	// Program and Verb are its first two arguments, by which belay's own processes are known.
	Program, Verb string
	// Tagged is set if it has a Tag.
	Tagged bool
}
