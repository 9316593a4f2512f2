// Package gitrepo takes a git checkout into a sandbox, and brings the sandbox's work back.
//
// The user's checkout is trusted, and the host's git program runs on it. What comes from a sandbox is not. Its
// index, refs and ignore files are parsed here as data. Its objects go into a scratch repository whose settings
// are belay's own, and reach the user's only after git has checked them. No git command ever has the sandbox's .git
// as its git directory.
package gitrepo
