// Makes and verifies GPG signatures with the program gpg. Results come from its status lines, never from its messages.
import { rm } from 'node:fs/promises';
import { digestOf } from '../common/digest.js';
import { OvermountError, systemCode } from '../common/errors.js';
import { runProgram } from '../common/run-program.js';
import { temporaryDirectory } from '../common/temporary-files.js';
import { quote } from '../common/text.js';
import { decodeTextFile } from '../common/text-file.js';
import type { SignedByRequirement } from './policy/policy-types.js';
import { formatClaim, parseClaim, policyRefusal, type Signer, type Verifier } from './signature.js';
import { type KeyFile, keyFilesOf, MAX_FILE_BYTES } from './small-file.js';

/** A compressed signature can be crafted to take any amount of time. */
const VERIFY_TIMEOUT_MS = 30_000;

interface Run {
  input: Buffer;
  signal: AbortSignal | undefined;
  timeout?: number;
  passphrase?: string | undefined;
}

interface GpgResult {
  ok: boolean;
  output: Buffer;
  errorMessage: string;
  /** The arguments of each status line that has this keyword. */
  statusLines(keyword: string): string[][];
}

async function gpg(args: readonly string[], { input, signal, timeout, passphrase }: Run): Promise<GpgResult> {
  const secret = passphrase === undefined ? [] : ['--pinentry-mode=loopback', '--passphrase-fd=4'];
  const descriptors = ['', passphrase === undefined ? '' : `${passphrase}\n`];
  const options = { input, descriptors, signal, timeout, maxOutput: MAX_FILE_BYTES };
  const result = await runProgram('gpg', ['--batch', '--status-fd=3', ...secret, ...args], options).catch((error) => {
    if (systemCode(error) !== 'ENOENT') throw error;
    throw new OvermountError('UNSUPPORTED', 'GPG signatures need the program gpg, which is not installed');
  });
  const lines = `${result.outputs[0]}`.split('\n').map((line) => line.split(' '));
  return {
    ok: result.status === 0,
    output: result.stdout,
    errorMessage: (result.stderr.trim().split('\n').at(-1) ?? '').slice(0, 200),
    statusLines: (keyword) =>
      lines.filter(([mark, word]) => mark === '[GNUPG:]' && word === keyword).map((line) => line.slice(2)),
  };
}

/** A binary keyring begins with a packet, whose top bit is set. An armored one is text, however an editor saved it. */
function keyringBytes({ bytes, what }: KeyFile): Buffer {
  const isText = (bytes[0] ?? 0) < 0x80 || [0xef, 0xfe, 0xff].includes(bytes[0] as number);
  return isText ? Buffer.from(decodeTextFile(bytes, what, 'INVALID_CONFIG').replace(/\r\n?/g, '\n')) : bytes;
}

/** The first byte of a compressed, a one-pass or a signature packet. podman takes no armor and no clear text either. */
const FIRST_BYTES = [0xa0, 0xa1, 0xa2, 0xa3, 0xc8, 0x90, 0x91, 0x92, 0xc4, 0x88, 0x89, 0x8a, 0x8b, 0xc2];
/** podman reads a signature that starts with this, though it writes none. */
const OPTIONAL_HEADER = '\0simple-signing\n';

const FAILURES = {
  NO_PUBKEY: 'it was made by the key KEY, which the policy does not name',
  REVKEYSIG: 'its key KEY has been revoked',
  EXPKEYSIG: 'its key KEY has expired',
  EXPSIG: 'it has expired',
  BADSIG: 'it does not match what it signs',
  ERRSIG: 'gpg cannot check it with the key KEY',
};

/** The fingerprint of the primary key that has made the one good signature. */
function signerOf({ ok, statusLines }: GpgResult): string {
  for (const [keyword, message] of Object.entries(FAILURES)) {
    const [line] = statusLines(keyword);
    if (line) throw policyRefusal(message.replace('KEY', () => line[0] ?? ''));
  }
  const isSingle = ['NEWSIG', 'GOODSIG', 'VALIDSIG', 'PLAINTEXT'].every((keyword) => statusLines(keyword).length === 1);
  const fingerprint = statusLines('VALIDSIG')[0]?.[9];
  if (ok && isSingle && fingerprint) return fingerprint;
  throw policyRefusal('it is not one message with one signature');
}

/** Imports the requirement's keys into a temporary GPG home, so that the user's own keys and settings play no part. */
export async function gpgVerifier(requirement: SignedByRequirement, signal?: AbortSignal): Promise<Verifier> {
  const files = await keyFilesOf(requirement, 'key');
  const home = await temporaryDirectory();
  const dispose = () => rm(home, { recursive: true, force: true });
  const alone = [`--homedir=${home}`, '--no-options', '--no-tty', '--no-autostart', '--trust-model=always'];
  const run = (input: Buffer, ...args: string[]) =>
    gpg([...alone, ...args], { input, signal, timeout: VERIFY_TIMEOUT_MS });
  // A key can also come inside a signature, or from a server, if gpg is set up so.
  const trusted = new Set<string | undefined>();
  try {
    for (const file of files) {
      const { statusLines } = await run(keyringBytes(file), '--import');
      for (const [, fingerprint] of statusLines('IMPORT_OK')) trusted.add(fingerprint);
      // A revocation certificate is imported too, and is counted as such.
      if (statusLines('IMPORT_OK').length === 0 && !Number(statusLines('IMPORT_RES')[0]?.[8]))
        throw new OvermountError('INVALID_CONFIG', `${file.what} holds no GPG public key`);
    }
  } catch (error) {
    await dispose();
    throw error;
  }
  return {
    async verify(signature) {
      const hasHeader = signature.data.toString('latin1', 0, OPTIONAL_HEADER.length) === OPTIONAL_HEADER;
      const data = signature.data.subarray(hasHeader ? OPTIONAL_HEADER.length : 0);
      if (!FIRST_BYTES.includes(data[0] ?? 0)) throw policyRefusal('it is not a binary OpenPGP signed message');
      const outcome = await run(data, '--no-auto-key-retrieve', `--max-output=${2 ** 20}`, '--output=-', '--verify');
      const signer = signerOf(outcome);
      if (!trusted.has(signer)) throw policyRefusal(FAILURES.NO_PUBKEY.replace('KEY', signer));
      return { signer, ...parseClaim('gpg', outcome.output) };
    },
    [Symbol.asyncDispose]: dispose,
  };
}

/** Signs with a key of the user's own keyring. It fails now if the key is not there, or if a passphrase is wrong. */
export async function gpgSigner(key: string, passphrase: string | undefined, signal?: AbortSignal): Promise<Signer> {
  const failure = ({ errorMessage }: GpgResult) =>
    new OvermountError('SIGNING_FAILED', `cannot sign with the GPG key ${quote(key)}: ${errorMessage}`);
  const sign: Signer = async (digest, identity) => {
    const args = [`--local-user=${key}`, '--no-armor', '--no-textmode', '--output=-', '--sign'];
    const outcome = await gpg(args, { input: formatClaim('gpg', digest, identity), signal, passphrase });
    const [[, , , , , signer] = [], ...more] = outcome.statusLines('SIG_CREATED');
    if (more.length > 0) throw failure({ ...outcome, errorMessage: 'gpg.conf has a local-user, which signs too' });
    if (!outcome.ok || !signer) throw failure(outcome);
    const signature = { format: 'gpg', digest, data: outcome.output } as const;
    return { signature, info: { format: 'gpg', digest, signer, identity } };
  };
  // A trial signature tests the passphrase. Without one, a trial could prompt the user, so the key is only looked up.
  if (passphrase !== undefined) await sign(digestOf(''), 'localhost/trial:trial');
  else {
    const listed = await gpg(['--list-secret-keys', '--', key], { input: Buffer.alloc(0), signal });
    if (!listed.ok) throw failure(listed);
  }
  return sign;
}
