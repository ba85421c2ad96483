// What a step may ask of an SSH agent. With the whole protocol it could remove the user's keys, lock the agent, or have
// it load a library on the host.
import { Transform } from 'node:stream';

const [REQUEST_IDENTITIES, SIGN_REQUEST, EXTENSION] = [11, 13, 27];
/** With its length. It only narrows what the connection may do, and keys that are bound to a host need it. */
const SESSION_BIND = Buffer.from('\0\0\0\x18session-bind@openssh.com');
/** Of a type that no agent knows. The agent then sends the refusal itself, in its place among the other answers. */
const REFUSED = Buffer.of(0, 0, 0, 1, 0);
/** OpenSSH's own limit. */
const MAX_BYTES = 256 * 2 ** 10;

function isAllowed(request: Buffer): boolean {
  const type = request[4];
  if (type === EXTENSION) return request.subarray(5, 5 + SESSION_BIND.length).equals(SESSION_BIND);
  return type === REQUEST_IDENTITIES || type === SIGN_REQUEST;
}

/** For one connection. It fails on a request that is too long. */
export function filterRequests(): Transform {
  let held = Buffer.alloc(0);
  return new Transform({
    transform(chunk: Buffer, _encoding, done) {
      for (held = Buffer.concat([held, chunk]); held.length >= 4; ) {
        const length = held.readUInt32BE(0);
        if (length > MAX_BYTES) return done(new RangeError(`a request of ${length} bytes is too long for an agent`));
        if (held.length < 4 + length) break;
        const request = held.subarray(0, 4 + length);
        this.push(isAllowed(request) ? request : REFUSED);
        held = held.subarray(request.length);
      }
      done();
    },
  });
}
