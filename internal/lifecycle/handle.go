package lifecycle

// Opened is a Runtime, with what a server must know of it.
type Opened struct {
	Runtime Runtime
	// Dir is for the server's volumes and records.
	Dir string
	// Ephemeral is set if its containers end with it, so that nothing of them is to be recorded.
	Ephemeral bool
	// Simulated is set if it runs nothing, and so needs no real image.
	Simulated bool
}

// Handle carries an Opened through the public API, from a backend to package dockerapi, and promises only Close.
type Handle struct{ opened Opened }

// Handle wraps o.
func (o Opened) Handle() Handle { return Handle{o} }

// Unwrap is the inverse of Opened.Handle.
func Unwrap(h Handle) Opened { return h.opened }

// Close closes the runtime.
func (h Handle) Close() error { return h.opened.Runtime.Close() }
