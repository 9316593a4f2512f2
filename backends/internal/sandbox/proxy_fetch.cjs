// belay has Node load this file first, so that fetch uses the sandbox's proxy.
// Node does that by itself from versions 22.21 and 24 on. Nothing here runs until fetch is called.
'use strict';

// This is where undici, which implements fetch, keeps the agent that makes its connections.
const agentKey = Symbol.for('undici.globalDispatcher.1');
const diverted = new WeakSet();

// proxyFor returns the proxy's URL, or nothing if the origin is to be reached directly.
function proxyFor(protocol, hostname) {
  const host = hostname.replace(/^\[|\]$/g, '');
  const direct = (process.env.no_proxy || '').split(',').map((name) => name.trim().replace(/^\*?\./, ''));
  if (direct.some((name) => name === '*' || name === host || (name && host.endsWith('.' + name)))) {
    return undefined;
  }
  return process.env[protocol === 'https:' ? 'https_proxy' : 'http_proxy'];
}

// connect opens a tunnel through the proxy, and starts TLS in it if the origin has that.
function connect({ protocol, hostname, port, servername }, callback) {
  let settled = false;
  const settle = (error, socket) => {
    if (!settled) {
      settled = true;
      callback(error, socket);
    }
  };
  const secure = protocol === 'https:';
  const host = hostname.replace(/^\[|\]$/g, '');
  const target = `${host.includes(':') ? `[${host}]` : host}:${port || (secure ? 443 : 80)}`;
  const request = require('http').request(proxyFor(protocol, hostname), {
    method: 'CONNECT',
    path: target,
    headers: { host: target },
    agent: false,
  });
  request.on('error', settle);
  request.on('connect', (response, socket, start) => {
    if (response.statusCode !== 200) {
      socket.destroy();
      settle(new Error(start.toString().trim() || `the proxy answered ${response.statusCode} for ${target}`));
      return;
    }
    socket.setNoDelay(true);
    if (!secure) {
      settle(null, socket);
      return;
    }
    const tunnel = require('tls').connect({
      socket,
      host,
      servername: servername || (require('net').isIP(host) ? undefined : host),
      ALPNProtocols: ['http/1.1'],
    });
    tunnel.on('error', settle);
    tunnel.once('secureConnect', () => settle(null, tunnel));
  });
  request.end();
}

// divert sends the requests of the global agent through the proxy, unless the program has chosen another kind.
function divert() {
  void globalThis.Response; // This loads undici, which then makes its agent.
  const agent = globalThis[agentKey];
  if (!agent || diverted.has(agent) || !/^_?Agent$/.test(agent.constructor.name)) {
    return;
  }
  diverted.add(agent);
  const proxied = new agent.constructor({ connect });
  const dispatchDirectly = agent.dispatch.bind(agent);
  agent.dispatch = (options, handler) => {
    const { protocol, hostname } = new URL(options.origin);
    return proxyFor(protocol, hostname) ? proxied.dispatch(options, handler) : dispatchDirectly(options, handler);
  };
}

const readsProxyVariables =
  parseInt(process.versions.node, 10) >= 24 ||
  (process.allowedNodeEnvironmentFlags && process.allowedNodeEnvironmentFlags.has('--use-env-proxy'));

if (!readsProxyVariables && typeof fetch === 'function') {
  const ownFetch = globalThis.fetch;
  globalThis.fetch = function fetch(input, init = undefined) {
    divert();
    return ownFetch(input, init);
  };
}
