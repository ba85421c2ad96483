// verify, and the flags of the commands that check or make signatures.
import { createReadStream } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import { type Command, Option } from 'commander';
import { inContext, normalizeError } from '../common/errors.js';
import { quote } from '../common/text.js';
import { decodeTextFile } from '../common/text-file.js';
import type { Image, PolicyOptions, SignatureLocationOptions, SigningOptions } from '../index.js';
import { json } from './display/formatting.js';
import { warn } from './display/print.js';
import { jsonOption } from './flags.js';
import { readOnce, type Session, UsageError, withRepository } from './session.js';

const MAX_PASSPHRASE_FILE = 2 ** 16;

export const policyOption = (): Option =>
  new Option('--signature-policy <file>', 'accept images by this policy.json, even with --root');

export const storageOption = (): Option =>
  new Option('--registries.d <dir>', 'find where signatures are kept in these files, even with --root');

export function addSigningFlags(command: Command): Command {
  return command
    .option('--sign-by <key>', 'sign with this GPG key')
    .option('--sign-by-sigstore-private-key <file>', "sign with this key of cosign's")
    .option('--sign-passphrase-file <file>', "the key's passphrase is the first line of this")
    .option('--sign-identity <reference>', 'the name that the signatures claim (default: the destination)')
    .addOption(storageOption());
}

const policyReader = (file: string | undefined) =>
  readOnce((library) => library.readSignaturePolicy({ file, onWarning: warn }));

/**
 * policy.json is read if `--root` is not given, or if a flag names it. registries.d is read then too, and whenever
 * signatures may be needed.
 */
export function policyOptions(
  command: Command,
): { policy?: ReturnType<typeof policyReader> } & PolicyOptions & SignatureLocationOptions {
  const { root, signaturePolicy: file, 'registries.d': directory, signBy } = command.optsWithGlobals();
  const counts = root === undefined || file !== undefined || Boolean(process.env.CONTAINERS_POLICY_JSON);
  const storage = readOnce((library) => library.readSignatureStorage({ directory, onWarning: warn }));
  return {
    policy: counts ? policyReader(file) : undefined,
    signatureStorage: counts || directory !== undefined || signBy !== undefined ? storage : undefined,
  };
}

/** Reads a passphrase. The file may be a pipe, so it is read once, by the process that uses it. */
async function passphraseIn(path: string): Promise<string> {
  const bytes = await buffer(createReadStream(path, { end: MAX_PASSPHRASE_FILE })).catch((error) =>
    Promise.reject(inContext(normalizeError(error, path), '--sign-passphrase-file')),
  );
  if (bytes.length > MAX_PASSPHRASE_FILE) throw new UsageError(`${quote(path)} is too long to hold a passphrase`);
  return decodeTextFile(bytes, quote(path), 'SIGNING_FAILED').split(/\r\n?|\n/)[0] as string;
}

export async function signingOptions(command: Command): Promise<SigningOptions> {
  const { signBy, signBySigstorePrivateKey, signPassphraseFile: file, signIdentity } = command.opts();
  if (signBy === undefined && signBySigstorePrivateKey === undefined && (file ?? signIdentity) !== undefined)
    throw new UsageError('--sign-passphrase-file and --sign-identity need --sign-by or --sign-by-sigstore-private-key');
  const usual = signBy === undefined ? process.env.COSIGN_PASSWORD : undefined;
  const signPassphrase = file === undefined ? usual : await passphraseIn(file);
  const { signatureStorage } = policyOptions(command);
  return { signBy, signBySigstorePrivateKey, signPassphrase, signIdentity, signatureStorage };
}

/** The image of the repository that `query` names, if the policy accepts it. */
export async function verifiedImage({ library, repo, task }: Session, query: string, command: Command): Promise<Image> {
  const policy = await policyOptions(command).policy?.();
  return policy
    ? (await library.verifyImage(repo, query, { policy, signal: task.signal })).image
    : repo.images.get(query);
}

export function addVerifyCommand(program: Command): void {
  program
    .command('verify')
    .description('check an image against policy.json, offline, and print who has signed it')
    .argument('<image>')
    .option('--signature-policy <file>', "use this policy.json, not the user's or the system's")
    .addOption(jsonOption())
    .action((query, flags, command) =>
      withRepository(command, async ({ library, repo, task }) => {
        const options = { policy: policyReader(flags.signaturePolicy), signal: task.signal };
        const { image, name, transport, scope = null, signatures } = await library.verifyImage(repo, query, options);
        if (flags.json) return json({ id: image.id, name, transport, scope, signatures });
        const where = scope === null ? `the default for ${transport}` : `the scope ${quote(scope)} of ${transport}`;
        const lines = signatures.map(({ format, signer, issuer, identity }) => {
          return `Signed by ${signer}${issuer ? ` of ${issuer}` : ''}${identity ? ` as ${identity}` : ''} (${format})`;
        });
        return [`Accepted ${name} by ${where}${lines.length > 0 ? '' : ', which asks for no signature'}`, ...lines];
      }),
    );
}
