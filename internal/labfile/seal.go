package labfile

import (
	"crypto/aes"
	"crypto/cipher"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
)

func sealer(key func() ([]byte, error)) (cipher.AEAD, error) {
	secret, err := key()
	if err != nil {
		return nil, err
	}
	block, err := aes.NewCipher(secret)
	if err != nil {
		return nil, fault.Newf(container.ErrInvalid, "the key for labs: %w", err)
	}
	return cipher.NewGCMWithRandomNonce(block)
}

// Seal encrypts the definition.
func (doc *Document) Seal(key func() ([]byte, error)) error {
	aead, err := sealer(key)
	if err == nil {
		doc.Definition, doc.Sealed = aead.Seal(nil, nil, doc.Definition, nil), true
	}
	return err
}

// Unsealed returns the definition. key may be nil.
func (doc *Document) Unsealed(key func() ([]byte, error)) ([]byte, error) {
	if !doc.Sealed {
		return doc.Definition, nil
	}
	if key != nil {
		aead, err := sealer(key)
		if err != nil {
			return nil, err
		}
		if data, err := aead.Open(nil, nil, doc.Definition, nil); err == nil {
			return data, nil
		}
	}
	return nil, fault.Newf(container.ErrInvalid, `the lab was stored under another key; put the file "key" of the state directory that it came from in this one`)
}
