// login, logout
import { createInterface } from 'node:readline/promises';
import { Writable } from 'node:stream';
import { isatty } from 'node:tty';
import { type Command, Option } from 'commander';
import { OvermountError } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import { decodeTextFile } from '../../common/text-file.js';
import type { LoginOptions } from '../../index.js';
import { print } from '../display/print.js';
import { addRegistryFlags, registryOptions } from '../registry-flags.js';
import { UsageError, withTask } from '../session.js';

const MAX_PASSWORD_BYTES = 2 ** 16;

async function prompt(question: string, { secret = false } = {}): Promise<string> {
  if (!isatty(0)) throw new UsageError('login needs --username and --password-stdin, or a terminal');
  const silence = new Writable({ write: (_chunk, _encoding, done) => done() });
  const lines = createInterface({ input: process.stdin, output: silence, terminal: secret, historySize: 0 });
  process.stderr.write(question);
  try {
    return await new Promise((resolve) => lines.once('line', resolve).once('close', () => resolve('')));
  } finally {
    lines.close();
    if (secret) process.stderr.write('\n');
  }
}

/** Only the line ends at its end are dropped, since a key file of Google's is a password of many lines. */
async function passwordFromInput(): Promise<string> {
  let bytes = Buffer.alloc(0);
  for await (const chunk of process.stdin) {
    bytes = Buffer.concat([bytes, chunk]);
    if (bytes.length > MAX_PASSWORD_BYTES) throw new UsageError(`the password is over ${MAX_PASSWORD_BYTES} bytes`);
  }
  return decodeTextFile(bytes, 'the password', 'INVALID_CREDENTIALS').replace(/[\r\n]+$/, '');
}

export function addLoginCommands(program: Command): void {
  addRegistryFlags(program.command('login'), { creds: false, shortNames: false })
    .description('check a password with a registry, and keep it where podman does')
    .argument('[registry]', 'HOST[:PORT][/NAMESPACE]', 'docker.io')
    .option('-u, --username <name>', 'without it, you are asked')
    .option('-p, --password <password>', 'other users can see it; prefer --password-stdin')
    .addOption(new Option('--password-stdin', 'read the password from standard input').conflicts('password'))
    .action(async (registry, flags, command) => {
      if (flags.passwordStdin && flags.username === undefined)
        throw new UsageError('--password-stdin needs --username');
      const username = flags.username ?? (await prompt('Username: '));
      const password =
        flags.password ?? (await (flags.passwordStdin ? passwordFromInput() : prompt('Password: ', { secret: true })));
      const { login } = await import('../../index.js');
      const options = registryOptions(command) as LoginOptions;
      await withTask(command, ({ signal }) => login(registry, { username, password }, { ...options, signal }));
      print(['Login Succeeded!']);
    });

  program
    .command('logout')
    .description('forget the credentials for a registry')
    .argument('[registry]', 'HOST[:PORT][/NAMESPACE] (default: docker.io)')
    .option('-a, --all', 'those for every registry')
    .option('--authfile <path>', "use this auth file, not podman's")
    .option('--registries-conf <file>', 'read this registries.conf, even with --root')
    .action(async (given, { all }, command) => {
      if (all && given !== undefined) throw new UsageError('logout takes either a registry or --all');
      const [registry = 'docker.io', options] = [given, registryOptions(command) as LoginOptions];
      const { logout } = await import('../../index.js');
      const forgotten = await withTask(command, ({ signal }) =>
        logout(all ? { all } : registry, { ...options, signal }),
      );
      if (!all && forgotten.length === 0) throw new OvermountError('NOT_FOUND', `not logged in to ${quote(registry)}`);
      print(forgotten.map((name) => `Removed login credentials for ${name}`));
    });
}
