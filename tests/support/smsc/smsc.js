// An SMS centre on the npm package smpp, which does the protocol and the alphabets.
// It prints each PDU that it gets as a line of JSON, and takes orders the same way.
const smpp = require("smpp");
const readline = require("readline");

const [port, password] = process.argv.slice(2);
let bound;
let answers = []; // Statuses for the next submit_sm.
let deaf = false;
let taken = 0xa0;

const print = (value) => console.log(JSON.stringify(value));

const server = smpp.createServer((session) => {
  session.on("error", () => {});
  session.on("pdu", (pdu) => {
    if (deaf && session === bound) return;
    let fields = {};
    if (pdu.command === "bind_transceiver") {
      if (pdu.password === password) [bound, deaf] = [session, false];
      else fields.command_status = smpp.ESME_RINVPASWD;
    } else if (pdu.command === "submit_sm") {
      const status = answers.shift() || 0;
      fields = status ? { command_status: status } : { message_id: (++taken).toString(16) };
    }
    const { message, udh } = pdu.short_message ?? {};
    print({ ...pdu, text: message, udh: udh && [...udh[0]], answer: fields });
    if (!pdu.isResponse()) session.send(pdu.response(fields));
  });
});
server.listen(Number(port), "127.0.0.1", () => print({ command: "ready" }));

readline.createInterface({ input: process.stdin }).on("close", process.exit).on("line", (line) => {
  const order = JSON.parse(line);
  answers = order.answers ?? answers;
  deaf = order.deaf ?? deaf;
  if (order.drop) bound.destroy();
  if (order.deliver) {
    const { text, udh, ...fields } = order.deliver;
    const short_message = udh ? { udh: Buffer.from(udh), message: text } : text;
    bound.deliver_sm({ ...fields, short_message });
  }
  print({ command: "done" });
});
