// Every command and flag.
import { readFileSync } from 'node:fs';
import { Command, Option } from 'commander';
import { printable } from '../common/text.js';
import { addArchiveCommands } from './commands/archive.js';
import { addBuildCommand } from './commands/build.js';
import { addCompletionCommands } from './commands/completion.js';
import { addContainerCommands } from './commands/containers.js';
import { addImageCommands } from './commands/images.js';
import { addListCommands } from './commands/lists.js';
import { addMountCommands } from './commands/mounts.js';
import { addRegistryCommands } from './commands/registry.js';
import { addRunCommands } from './commands/run.js';
import { addSystemCommands } from './commands/system.js';
import { addTransferCommands } from './commands/transfer.js';
import { collect } from './flags.js';
import { addUnshareCommand } from './rootless.js';

export function buildProgram(): Command {
  const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8'));
  const program = new Command('overmount')
    .description('Store container image layers, mount them, change them, and get them out again.')
    .version(version)
    .addOption(new Option('--root <dir>', 'the repository (default: as storage.conf says)').env('OVERMOUNT_ROOT'))
    .option('--config <file>', 'read this storage.conf, even with --root')
    .option(
      '--driver <name>',
      'how a new repository keeps layers: overlay, fuse-overlayfs, erofs, btrfs, zfs, devmapper, vfs or virtual',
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
    addRunCommands,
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
