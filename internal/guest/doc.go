// Package guest is belay-init, the static program that belay runs inside and
// beside sandboxes, together with the host's end of each of its protocols.
// Both ends come from one build, so the protocols are no stored format.
//
// The first argument picks a role:
//
//	serve      PID 1 of a local sandbox: starts commands on request
//	launch     confines itself, then becomes a process of a container of belay serve
//	reap       PID 1 of such a container that asks for an init
//	hold       PID 1 of a Docker sandbox: only reaps orphans
//	gate       holds back the entrypoint of a lab's service, then becomes it
//	relay      wraps one command in a Docker sandbox
//	discard    reads the output of the background processes that such a command left
//	grow       shows whether Docker and a sandbox see the same files
//	tunnel     carries a Docker sandbox's connections to the proxy
//	processes  lists those of a Docker sandbox that has a kernel of its own
//	sidecar    reads and writes a Docker sandbox's files from a second container
//
// Nothing here may import net, os/user or archive/tar: with cgo on, they would
// link the program against a C library that sandboxes do not have.
package guest
