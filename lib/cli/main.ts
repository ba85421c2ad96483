#!/usr/bin/env node
import { readFileSync } from 'node:fs';
import { Command, CommanderError, Option } from 'commander';
import { normalizeError } from '../errors.js';
import { printable } from '../text.js';
import { addArchiveCommands } from './archive.js';
import { normalizeArguments } from './argv.js';
import { addBuildCommand } from './build.js';
import { addContainerCommands } from './containers.js';
import { addImageCommands } from './images.js';
import { addListCommands } from './lists.js';
import { addMountCommands } from './mounts.js';
import { collect } from './options.js';
import { warn } from './output.js';
import { addRegistryCommands } from './registry.js';
import { interruption, UsageError } from './session.js';
import { addSystemCommands } from './system.js';
import { addTransferCommands } from './transfer.js';
import { addUnshareCommand } from './unshare.js';

const EXIT = { failure: 1, usage: 2 };

function buildProgram(): Command {
  const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8'));
  const program = new Command('overmount')
    .description('Store container image layers, mount them, change them, and get them out again.')
    .version(version)
    .addOption(new Option('--root <dir>', 'the repository (default: as storage.conf says)').env('OVERMOUNT_ROOT'))
    .option('--config <file>', 'read this storage.conf, even with --root')
    .option(
      '--driver <name>',
      'how a new repository keeps layers: overlay, fuse-overlayfs, erofs, btrfs, vfs or virtual',
    )
    .option('--limit <name=number>', 'change a limit on archives; may be repeated', collect)
    .configureHelp({ showGlobalOptions: true })
    .configureOutput({ outputError: (text, write) => write(text.split('\n').map(printable).join('\n')) })
    .showHelpAfterError('(add --help for usage)')
    .exitOverride();
  for (const add of [
    addTransferCommands,
    addRegistryCommands,
    addBuildCommand,
    addMountCommands,
    addContainerCommands,
    addImageCommands,
    addListCommands,
    addSystemCommands,
    addArchiveCommands,
    addUnshareCommand,
  ])
    add(program);
  return program;
}

function report(error: unknown): void {
  if (error instanceof CommanderError) {
    process.exitCode = error.exitCode === 0 ? 0 : EXIT.usage;
    return;
  }
  const failure = normalizeError(error);
  // The library's TypeErrors are about its arguments, which here are the user's.
  const misuse =
    failure instanceof UsageError || (failure instanceof TypeError && failure.message.startsWith('expected '));
  process.exitCode = misuse ? EXIT.usage : EXIT.failure;
  // The reader of our output has left, as `head` does.
  if ((failure as { systemCode?: string }).systemCode === 'EPIPE') return;
  warn(failure instanceof Error ? failure.message : String(failure));
}

process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (process.stdout.listenerCount('error') === 1) report(error);
});
const program = buildProgram();
program.parseAsync(normalizeArguments(program, process.argv.slice(2)), { from: 'user' }).catch((error) => {
  report(error);
  // Dying of the signal tells a shell to stop its loop too, and ends a read that is stuck on a pipe.
  if (interruption.signal) process.kill(process.pid, interruption.signal);
});
