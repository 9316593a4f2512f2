package sandbox

import (
	_ "embed"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/belay-run/belay/internal/egress"
	"github.com/belay-run/belay/internal/guest"
)

// The files that the proxy's variables name. Like all in guest.Dir, they are in no snapshot.
const (
	proxyDir = guest.Dir + "/proxy"
	// trustFile holds the sandbox's certificate authorities and the proxy's, and javaTrustFile the same for Java.
	trustFile     = proxyDir + "/ca-certificates.crt"
	javaTrustFile = proxyDir + "/cacerts"
	fetchFile     = proxyDir + "/fetch.cjs"
)

//go:embed proxy_fetch.cjs
var fetchScript []byte

// trustVariables each name a file of certificate authorities.
var trustVariables = []string{
	"SSL_CERT_FILE", "CURL_CA_BUNDLE", "REQUESTS_CA_BUNDLE", "NODE_EXTRA_CA_CERTS", "GIT_SSL_CAINFO",
}

// optionVariables hold options for a runtime. The proxy's go before the user's, which therefore win.
var optionVariables = []string{"JAVA_TOOL_OPTIONS", "NODE_OPTIONS"}

// Variables returns those that lead programs to the proxy, and are to be laid over u.Env.
func (u ProxyUse) Variables() map[string]string {
	address := "http://127.0.0.1:" + strconv.Itoa(egress.Port)
	direct := slices.Concat([]string{"localhost", "127.0.0.1", "::1", Hostname}, u.Direct)
	env := map[string]string{}
	for name, value := range map[string]string{
		"http_proxy": address, "https_proxy": address, "no_proxy": strings.Join(direct, ","),
	} {
		env[name] = value
		env[strings.ToUpper(name)] = value
	}
	env["NODE_USE_ENV_PROXY"] = "1"
	env["NODE_OPTIONS"] = "--require=" + fetchFile
	env["JAVA_TOOL_OPTIONS"] = javaProxyOptions(u.Direct)
	if u.Proxy.Certificate() != nil {
		env["JAVA_TOOL_OPTIONS"] += " -Djavax.net.ssl.trustStore=" + javaTrustFile
		for _, name := range trustVariables {
			env[name] = trustFile
		}
	}
	return env
}

// javaProxyOptions returns the system properties that Java, Maven and Gradle read in place of variables.
func javaProxyOptions(direct []string) string {
	port := strconv.Itoa(egress.Port)
	direct = slices.Concat([]string{"localhost", "127.*", "[::1]", Hostname}, direct)
	return strings.Join([]string{
		"-Dhttp.proxyHost=127.0.0.1", "-Dhttp.proxyPort=" + port,
		"-Dhttps.proxyHost=127.0.0.1", "-Dhttps.proxyPort=" + port,
		"-Dhttp.nonProxyHosts=" + strings.Join(direct, "|"),
		// Maven 3.9 and later read the others only if told to.
		"-Daether.connector.http.useSystemProperties=true",
	}, " ")
}

// KeepingOptions returns the proxy's variables, with the options of own added to those for Java and Node.
func KeepingOptions(proxyEnv, own map[string]string) map[string]string {
	env := maps.Clone(proxyEnv)
	maps.Copy(env, joinOptions(proxyEnv, own))
	return env
}

// joinOptions returns the variables for options that both sets have, each with the options of both.
func joinOptions(proxyEnv, own map[string]string) map[string]string {
	joined := map[string]string{}
	for _, name := range optionVariables {
		ours := proxyEnv[name]
		theirs, set := own[name]
		switch {
		case ours == "" || !set:
		case strings.Contains(theirs, ours):
			joined[name] = theirs
		default:
			joined[name] = strings.TrimSpace(ours + " " + theirs)
		}
	}
	return joined
}

// commandEnv returns all the variables of a command that has some of its own.
func (b *Box) commandEnv(own map[string]string) ([]string, error) {
	return environ(b.settings.Env, KeepingOptions(b.proxyEnv, b.settings.Env), own, joinOptions(b.proxyEnv, own))
}
