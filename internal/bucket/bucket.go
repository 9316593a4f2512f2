// Package bucket is a prefix of an S3-compatible bucket. It tries each request again for as long as an outage may last.
package bucket

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"net/url"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/fault"
)

// ErrPrecondition marks a conditional write that was refused.
var ErrPrecondition = errors.New("precondition failed")

// The bytes of objects that this process has moved.
var (
	Downloaded atomic.Int64
	Uploaded   atomic.Int64
)

// Until a server has answered once, it is more likely to be the wrong one than to be down.
const firstPatience, patience = 2 * time.Second, 2 * time.Minute

// A shorter outage is not worth a warning.
const quietOutage = 3 * time.Second

// Bucket is safe for concurrent use. Its errors for what is absent are fs.ErrNotExist.
type Bucket struct {
	core         *minio.Core
	name, prefix string
	transport    *http.Transport
	answered     atomic.Bool
	// ahead is how far the server's clock is ahead of this machine's.
	ahead atomic.Int64

	// Warn, if set, is told once of each outage that is being waited out.
	Warn   func(string)
	warned atomic.Bool
}

// Open takes a URL such as s3://bucket/prefix, and AWS's variables and files. It sends nothing.
func Open(location string) (*Bucket, error) {
	rest, ok := strings.CutPrefix(location, "s3://")
	name, prefix, _ := strings.Cut(rest, "/")
	if prefix = strings.Trim(prefix, "/"); !ok || name == "" || prefix != "" && !fs.ValidPath(prefix) {
		return nil, fault.Newf(container.ErrInvalid, "%q is not a bucket's URL; write s3://bucket/prefix", location)
	}
	endpoint, err := url.Parse(cmp.Or(os.Getenv("AWS_ENDPOINT_URL_S3"), os.Getenv("AWS_ENDPOINT_URL"), "https://s3.amazonaws.com"))
	if err != nil || endpoint.Host == "" || endpoint.Scheme != "https" && endpoint.Scheme != "http" {
		return nil, fault.Newf(container.ErrInvalid, "AWS_ENDPOINT_URL must be a URL such as https://s3.example.com")
	}
	b := &Bucket{name: name, prefix: strings.TrimPrefix(prefix+"/", "/")}
	if b.transport, err = minio.DefaultTransport(endpoint.Scheme == "https"); err != nil {
		return nil, err
	}
	b.transport.MaxIdleConnsPerHost, b.transport.ResponseHeaderTimeout = 64, 30*time.Second
	providers := []credentials.Provider{new(credentials.EnvAWS), new(credentials.FileAWSCredentials)}
	if !strings.EqualFold(os.Getenv("AWS_EC2_METADATA_DISABLED"), "true") || os.Getenv("AWS_WEB_IDENTITY_TOKEN_FILE")+os.Getenv("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI")+os.Getenv("AWS_CONTAINER_CREDENTIALS_FULL_URI") != "" {
		providers = append(providers, &credentials.IAM{Client: &http.Client{Timeout: 3 * time.Second}})
	}
	b.core, err = minio.NewCore(endpoint.Host, &minio.Options{
		Creds: credentials.NewChainCredentials(providers), Secure: endpoint.Scheme == "https", Transport: clockWatcher{b}, MaxRetries: 1,
		Region: cmp.Or(os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION")),
	})
	if err != nil {
		return nil, fault.Newf(container.ErrInvalid, "AWS_ENDPOINT_URL: %w", err)
	}
	return b, nil
}

// Close drops the idle connections.
func (b *Bucket) Close() { b.transport.CloseIdleConnections() }

// URL names an object, or with no key the prefix.
func (b *Bucket) URL(key string) string {
	return strings.TrimSuffix("s3://"+b.name+"/"+b.prefix+key, "/")
}

// Endpoint returns the server's address.
func (b *Bucket) Endpoint() string { return b.core.EndpointURL().String() }

type clockWatcher struct{ *Bucket }

func (c clockWatcher) RoundTrip(req *http.Request) (*http.Response, error) {
	resp, err := c.transport.RoundTrip(req)
	if err == nil {
		// A process that was stopped meanwhile takes the server's clock to be behind, and so gives up on others later, not sooner.
		if date, err := http.ParseTime(resp.Header.Get("Date")); err == nil {
			c.ahead.Store(int64(time.Until(date)))
		}
	}
	return resp, err
}

// Age returns how long ago the server's clock showed t, to within a second or two.
func (b *Bucket) Age(t time.Time) time.Duration { return time.Since(t) + time.Duration(b.ahead.Load()) }

// try calls do until it succeeds, or fails in a way that waiting will not mend.
func (b *Bucket) try(ctx context.Context, key string, do func() error) error {
	began := time.Now()
	for pause := 20 * time.Millisecond; ; pause = min(2*pause, 2*time.Second) {
		err := do()
		if ctx.Err() != nil && err != nil {
			return ctx.Err()
		}
		refusal, _ := errors.AsType[minio.ErrorResponse](err)
		_, onThisMachine := errors.AsType[*fs.PathError](err)
		switch status := refusal.StatusCode; {
		case err == nil, onThisMachine:
			b.answered.Store(true)
			b.warned.Store(false)
			return err
		case refusal.Code == minio.NoSuchBucket:
			return fault.Newf(container.ErrInvalid, "there is no bucket %s at %s; make it, or check its name and AWS_ENDPOINT_URL", b.name, b.Endpoint())
		case status == http.StatusNotFound && refusal.Code == minio.NoSuchKey: // some servers have that status for an unknown access key too
			return fault.Newf(fs.ErrNotExist, "%s does not exist", b.URL(key))
		case status == http.StatusPreconditionFailed:
			return ErrPrecondition
		case status == http.StatusNotImplemented:
			return fault.Newf(errors.ErrUnsupported, "%s: %w", b.URL(key), err)
		case status/100 == 4 && status != http.StatusConflict && status != http.StatusTooManyRequests && status != http.StatusRequestTimeout && refusal.Code != "RequestTimeout":
			return fault.Newf(container.ErrUnavailable, "%s: %w; check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY or AWS_PROFILE, and AWS_REGION", b.URL(key), err)
		case time.Since(began) > patience, !b.answered.Load() && time.Since(began) > firstPatience:
			return fault.Newf(container.ErrUnavailable, "cannot reach %s at %s: %v", b.URL(""), b.Endpoint(), err)
		case b.Warn != nil && time.Since(began) > quietOutage && !b.warned.Swap(true):
			b.Warn(fmt.Sprintf("cannot reach %s at %s, and will keep trying for %.0f minutes: %v", b.URL(""), b.Endpoint(), patience.Minutes(), err))
		}
		if err := ctxio.Sleep(ctx, pause/2+rand.N(pause/2)); err != nil {
			return err
		}
	}
}
