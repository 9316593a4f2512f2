//go:build slow

package state_test

import (
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/state"
)

// inBucket gives each process a machine of its own. A relay, if there is one, is in front of the server.
func inBucket(t *testing.T, relay func(server http.Handler, w http.ResponseWriter, r *http.Request)) place {
	s3 := testbed.NewS3(t)
	for _, variable := range s3.Env {
		name, value, _ := strings.Cut(variable, "=")
		t.Setenv(name, value)
	}
	if relay != nil {
		transport := new(http.Transport)
		server := &httputil.ReverseProxy{Transport: transport, Rewrite: func(r *httputil.ProxyRequest) { r.Out.URL.Scheme, r.Out.URL.Host = "http", s3.Address }}
		front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { relay(server, w, r) }))
		t.Cleanup(func() { front.Close(); transport.CloseIdleConnections() })
		t.Setenv("AWS_ENDPOINT_URL", front.URL)
	}
	return place{dir: filepath.Join(s3.Dir, "team"), open: func() *state.Store {
		store, err := state.OpenBucket(t.Context(), "s3://belay/team/", t.TempDir())
		testbed.Check(t, err)
		t.Cleanup(func() { testbed.Check(t, store.Close()) })
		return store
	}}
}

func TestSlowContractOfABucket(t *testing.T) {
	testContract(t, func(t *testing.T) place { return inBucket(t, nil) })
}

func TestSlowContractWhenAnswersAreLost(t *testing.T) {
	var requests atomic.Int32
	testOneHolder(t, inBucket(t, func(server http.Handler, w http.ResponseWriter, r *http.Request) {
		if requests.Add(1)%5 != 0 {
			server.ServeHTTP(w, r)
			return
		}
		server.ServeHTTP(httptest.NewRecorder(), r)
		w.WriteHeader(http.StatusServiceUnavailable)
	}))
}

func TestSlowOutageIsReportedAndWaitedOut(t *testing.T) {
	var down atomic.Bool
	store := inBucket(t, func(server http.Handler, w http.ResponseWriter, r *http.Request) {
		if down.Load() {
			w.WriteHeader(http.StatusServiceUnavailable)
		} else {
			server.ServeHTTP(w, r)
		}
	}).open()
	warnings := make(chan string, 100)
	store.WarnOfOutages(func(message string) { warnings <- message; down.Store(false) })
	for _, id := range []string{"first", "second"} {
		down.Store(id == "second") // until it has answered once, a server is not waited for
		journal, _, err := store.CreateRun(t.Context(), id, "first", json.RawMessage("1"))
		testbed.Check(t, err)
		testbed.Check(t, journal.Close())
	}
	testbed.Equal(t, "warnings", len(warnings), 1)
	testbed.Equal(t, "the warning names the store", strings.Contains(<-warnings, "cannot reach s3://belay/team"), true)
}

func TestSlowServerThatIgnoresConditionsIsRefused(t *testing.T) {
	store := inBucket(t, func(server http.Handler, w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodPut {
			server.ServeHTTP(w, r)
		}
	}).open()
	_, _, err := store.CreateRun(t.Context(), "r", "first", json.RawMessage("1"))
	testbed.WantErr(t, err, container.ErrInvalid, "lacks conditional writes")
}

func TestSlowLostRecordInABucketIsReported(t *testing.T) {
	p := inBucket(t, nil)
	journal, _, err := p.open().CreateRun(t.Context(), "r", "first", json.RawMessage("1"))
	for i := 0; i < 3 && err == nil; i++ {
		_, err = journal.Append(t.Context(), "more", json.RawMessage("1"))
	}
	testbed.Check(t, errors.Join(err, journal.Close()))
	third, _ := filepath.Glob(filepath.Join(p.dir, "journals", "*", "0000000003"))
	testbed.Check(t, os.Remove(third[0]))
	records, err := p.open().ReadRun(t.Context(), "r")
	testbed.WantErr(t, err, state.ErrDamaged, "record 3", "missing")
	testbed.Equal(t, "sound records", len(records), 2)
	_, _, err = p.open().HoldRun(t.Context(), "r")
	testbed.WantErr(t, err, state.ErrDamaged)
}
