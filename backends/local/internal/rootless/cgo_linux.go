//go:build cgo

package rootless

/*
#define _GNU_SOURCE
#include <sched.h>
#include <stdlib.h>

// Go finds out whether this worked. The variable is helperEnv.
__attribute__((constructor)) static void belay_unshare(void) {
	if (getenv("_BELAY_USERNS")) (void)!unshare(CLONE_NEWUSER);
}
*/
import "C"
