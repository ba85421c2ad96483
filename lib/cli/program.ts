// Every command and flag.
import { readFileSync } from 'node:fs';
import { Command, Option } from 'commander';
import { printable } from '../text.js';
import { addArchiveCommands } from './archive.js';
import { addBuildCommand } from './build.js';
import { addCompletionCommands } from './completion.js';
import { addContainerCommands } from './containers.js';
import { addImageCommands } from './images.js';
import { addListCommands } from './lists.js';
import { addMountCommands } from './mounts.js';
import { collect } from './options.js';
import { addRegistryCommands } from './registry.js';
import { addSystemCommands } from './system.js';
import { addTransferCommands } from './transfer.js';
import { addUnshareCommand } from './unshare.js';

export function buildProgram(): Command {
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
    addCompletionCommands,
  ])
    add(program);
  return program;
}
