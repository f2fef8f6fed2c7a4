// An HTTP/2-only server (Node's, on nghttp2) that hands each request to the Receiver behind it.
const http = require("node:http");
const http2 = require("node:http2");

const { host, port, behind, tls, settings, requestsPerConnection } = JSON.parse(process.argv[2]);
const server = tls ? http2.createSecureServer({ ...tls, settings }) : http2.createServer({ settings });
const agent = new http.Agent({ keepAlive: true });
let connections = 0;

function forward(stream, headers, connection) {
  const plain = Object.fromEntries(Object.entries(headers).filter(([name]) => !name.startsWith(":")));
  const request = http.request(behind, {
    agent,
    method: headers[":method"],
    path: headers[":path"],
    headers: { ...plain, host: headers[":authority"], "x-connection": connection },
  });
  const reset = (code) => stream.destroyed || stream.close(code);
  request.on("error", () => reset(http2.constants.NGHTTP2_INTERNAL_ERROR));
  request.on("response", (response) => {
    const { connection, "keep-alive": _, "x-reset": code, ...rest } = response.headers;
    if (code || stream.destroyed || stream.closed) return response.resume(), reset(Number(code));
    stream.respond({ ":status": response.statusCode, ...rest });
    response.on("error", () => stream.destroy(new Error("broke off"))).pipe(stream);
  });
  stream.on("error", () => {}).pipe(request);
}

server.on("session", (session) => {
  const connection = ++connections;
  let requests = 0;
  session.on("error", () => {});
  session.on("stream", (stream, headers) => {
    if (requests === requestsPerConnection) {
      return stream.on("error", () => {}).close(http2.constants.NGHTTP2_REFUSED_STREAM);
    }
    if (++requests === requestsPerConnection) session.goaway(0, stream.id);
    forward(stream, headers, connection);
  });
});
server.listen(port, host, () => console.log("listening"));
process.stdin.on("end", () => process.exit()).resume(); // It ends with the test, however that ends.
