// An SMS centre on the npm package smpp, which does the protocol and the alphabets.
// It prints each PDU that it gets as a line of JSON, and takes orders the same way.
const smpp = require("smpp");
const readline = require("readline");

const usual = () => ({
  password: process.argv[3],
  alphabet: "ASCII", // What data_coding 0 means. This is the package's name for GSM 7-bit.
  transceiver: true, // Whether it knows bind_transceiver.
  hangUp: false, // On a wrong password, in place of an answer.
  answers: [], // For the next submit_sm: a status, "nack" or "none".
  ids: [], // For the next submit_sm that it takes.
  hold: false, // Keeps its submit_sm_resp back.
  deaf: false,
  unbound: false, // Answers enquire_link as if there were no bind.
});
const state = usual();
const held = [];
let bound; // The session that it delivers to.
let taken = 0xa0;

const print = (value) => console.log(JSON.stringify(value));
const octets = (value) => (value?.hex === undefined ? value : Buffer.from(value.hex, "hex"));

function bind(session, pdu) {
  if (pdu.command === "bind_transceiver" && !state.transceiver) return { command_status: smpp.ESME_RINVCMDID };
  if (pdu.password !== state.password) return { command_status: smpp.ESME_RINVPASWD };
  if (pdu.command !== "bind_transmitter") [bound, state.deaf, state.unbound] = [session, false, false];
  session.bind = pdu.command;
  return {};
}

function answer(session, pdu) {
  if (pdu.command.startsWith("bind_")) return bind(session, pdu);
  if (pdu.command === "enquire_link" && state.unbound) return { command_status: smpp.ESME_RINVBNDSTS };
  if (pdu.command !== "submit_sm") return {};
  if (session.bind === "bind_receiver") return { command_status: smpp.ESME_RINVBNDSTS };
  const status = state.answers.shift() || 0;
  return status ? { command_status: status } : { message_id: state.ids.shift() ?? (++taken).toString(16) };
}

const pem = process.argv[4]; // A key and its certificate, for TLS.
const server = smpp.createServer(pem ? { key: pem, cert: pem } : {}, (session) => {
  session.on("error", () => {});
  session.on("pdu", (pdu) => {
    if (state.deaf && session === bound) return;
    const fields = answer(session, pdu);
    const status = fields.command_status;
    const { message, udh } = pdu.short_message ?? {};
    print({ ...pdu, text: message, udh: udh && [...udh[0]], answer: fields, held: held.length });
    if (pdu.isResponse() || status === "none") return;
    if (status === "nack") session.generic_nack({ sequence_number: pdu.sequence_number });
    else if (status === smpp.ESME_RINVPASWD && state.hangUp) session.destroy();
    else if (pdu.command === "submit_sm" && state.hold) held.push(() => session.send(pdu.response(fields)));
    else session.send(pdu.response(fields));
  });
});
server.listen(Number(process.argv[2]), "127.0.0.1", () => print({ command: "ready" }));

function deliver({ command = "deliver_sm", text, udh, message_payload, ...fields }) {
  const short_message = udh ? { udh: Buffer.from(udh), message: octets(text) } : octets(text);
  if (text !== undefined) fields.short_message = short_message;
  if (message_payload !== undefined) fields.message_payload = octets(message_payload);
  bound[command](fields);
}

readline.createInterface({ input: process.stdin }).on("close", process.exit).on("line", (line) => {
  const { reset, drop, raw, deliver: pdus = [], ...changes } = JSON.parse(line);
  Object.assign(state, reset ? usual() : {}, changes);
  smpp.encodings.default = state.alphabet;
  if (!state.hold) held.splice(0).forEach((send) => send());
  if (drop) bound.destroy();
  if (raw) bound.socket.write(Buffer.from(raw, "hex"));
  [pdus].flat().forEach(deliver);
  print({ command: "done" });
});
