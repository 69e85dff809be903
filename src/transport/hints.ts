/** The likely causes when a server accepts a socket and never answers on it. */
export const HINTS = {
  tlsMissing: 'If the server requires TLS, set the tls option.',
  tlsWrong: 'Check that the server speaks TLS, and the ca, cert and key of the tls option.',
  sasl: 'A server that requires SASL (memcached -S) cannot be used, because SASL needs the binary protocol.',
} as const;
