// Package powercut shows what a power cut could leave of a directory.
//
// It assumes no more than POSIX promises: a file's content lasts once the file is
// synced, and a name once its directory is. Whatever else differs from the real
// directory may each be there, be lost, or be torn, whoever wrote it and in whatever order.
package powercut
