// Package access says who a caller is, and which environments are theirs.
package access

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/MicahParks/keyfunc/v3"
	"github.com/golang-jwt/jwt/v5"
	"github.com/rs/zerolog"
	"golang.org/x/time/rate"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/server/deploy/internal/config"
)

// Tokens checks bearer tokens.
type Tokens struct {
	parser *jwt.Parser
	key    jwt.Keyfunc
	claim  string
}

// NewTokens keeps a JWKS fresh until ctx ends.
func NewTokens(ctx context.Context, auth *config.Auth, log zerolog.Logger) (_ *Tokens, err error) {
	for _, name := range auth.Algorithms {
		// Were a public key to pass for a shared secret, anyone could sign with it.
		if jwt.GetSigningMethod(name) == nil || name == "none" || strings.HasPrefix(name, "HS") != (auth.Secret != "") {
			return nil, fault.Newf(container.ErrInvalid, "auth.algorithms cannot have %q: HS256, HS384 and HS512 go with secret_env, and those like RS256, ES256 and EdDSA with a public key", name)
		}
	}
	t := &Tokens{claim: auth.UserClaim, parser: jwt.NewParser(
		jwt.WithValidMethods(auth.Algorithms), jwt.WithIssuer(auth.Issuer), jwt.WithAudience(auth.Audience), jwt.WithExpirationRequired(), jwt.WithLeeway(30*time.Second),
	)}
	switch {
	case auth.Secret != "":
		t.key = func(*jwt.Token) (any, error) { return []byte(auth.Secret), nil }
	case auth.KeyFile != "":
		t.key, err = publicKey(string(auth.KeyFile))
	default:
		var set keyfunc.Keyfunc
		set, err = keyfunc.NewDefaultOverrideCtx(ctx, []string{auth.JWKS}, keyfunc.Override{
			HTTPTimeout: 10 * time.Second, RefreshInterval: 15 * time.Minute, RefreshUnknownKID: rate.NewLimiter(rate.Every(10*time.Second), 1), RateLimitWaitMax: 5 * time.Second,
			RefreshErrorHandlerFunc: func(string) func(context.Context, error) {
				return func(_ context.Context, err error) { log.Warn().Err(err).Msg("cannot fetch the JWKS") }
			},
		})
		if err == nil {
			t.key = set.Keyfunc
		}
	}
	return t, err
}

func publicKey(file string) (jwt.Keyfunc, error) {
	text, err := os.ReadFile(file)
	if err != nil {
		return nil, fault.Newf(container.ErrInvalid, "auth.key_file: %w", err)
	}
	var key jwt.VerificationKey
	if key, err = jwt.ParseRSAPublicKeyFromPEM(text); err != nil {
		if key, err = jwt.ParseECPublicKeyFromPEM(text); err != nil {
			key, err = jwt.ParseEdPublicKeyFromPEM(text)
		}
	}
	if err != nil {
		return nil, fault.Newf(container.ErrInvalid, "auth.key_file: %s has no RSA, ECDSA or Ed25519 public key in PEM form", file)
	}
	return func(*jwt.Token) (any, error) { return key, nil }, nil
}

// User returns whose token an Authorization header has. claimed, if set, must be the same user.
func (t *Tokens) User(authorization, claimed string) (string, error) {
	scheme, token, _ := strings.Cut(authorization, " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return "", errors.New("send a token, as Authorization: Bearer TOKEN")
	}
	claims := jwt.MapClaims{}
	if _, err := t.parser.ParseWithClaims(strings.TrimSpace(token), claims, t.key); err != nil {
		return "", err
	}
	switch user, _ := claims[t.claim].(string); {
	case user == "":
		return "", fmt.Errorf("the token has no claim %s", t.claim)
	case claimed != "" && !sameUser(user, claimed):
		return "", errors.New("X-User-DN is not the token's user")
	default:
		return user, nil
	}
}
