// A reply in the format npz: an uncompressed zip of NPY arrays, with the other fields as JSON in `document`.

const END_RECORD_BYTES = 22;
const DIRECTORY_ENTRY_BYTES = 46;
const MEMBER_HEADER_BYTES = 30;
const NPY_PREFIX_BYTES = 10;
const ARRAY_TYPES = { f8: Float64Array, f4: Float32Array, i8: BigInt64Array, b1: Uint8Array };

const textOf = (buffer, start, length) => new TextDecoder().decode(new Uint8Array(buffer, start, length));

/** The reply, with its arrays as flat typed arrays. */
export function readNpz(buffer) {
  const members = membersOf(buffer);
  const withArrays = (_, value) => (value?.$array ? readNpy(buffer, members.get(`${value.$array}.npy`)) : value);
  return JSON.parse(readNpy(buffer, members.get("document.npy")), withArrays);
}

/** Where each member's content starts and ends. Only the directory at the end knows the sizes. */
function membersOf(buffer) {
  const view = new DataView(buffer);
  const [short, long] = [(at) => view.getUint16(at, true), (at) => view.getUint32(at, true)];
  const end = buffer.byteLength - END_RECORD_BYTES;
  const members = new Map();
  for (let entry = long(end + 16), left = short(end + 10); left; left--) {
    const header = long(entry + 42);
    const start = header + MEMBER_HEADER_BYTES + short(header + 26) + short(header + 28);
    members.set(textOf(buffer, entry + DIRECTORY_ENTRY_BYTES, short(entry + 28)), [start, start + long(entry + 24)]);
    entry += DIRECTORY_ENTRY_BYTES + short(entry + 28) + short(entry + 30) + short(entry + 32);
  }
  return members;
}

function readNpy(buffer, [start, end]) {
  const headerBytes = new DataView(buffer).getUint16(start + NPY_PREFIX_BYTES - 2, true);
  const [, type] = textOf(buffer, start + NPY_PREFIX_BYTES, headerBytes).match(/'descr': '[<|](\w+)'/);
  // A typed array needs aligned bytes, so they are copied.
  const content = buffer.slice(start + NPY_PREFIX_BYTES + headerBytes, end);
  return type.startsWith("S") ? textOf(content) : new ARRAY_TYPES[type](content);
}
