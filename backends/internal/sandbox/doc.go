// Package sandbox is the part of container.Backend that is the same everywhere:
// settings, readiness, output channels, copying rules and snapshot chains. A
// backend adds a [Resolver] of images, and through it a [Machine].
package sandbox
