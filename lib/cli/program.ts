// Every command and flag.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Command, Option } from 'commander';
import { addArchiveCommands } from './commands/archive.js';
import { addBuildCommand } from './commands/build.js';
import { addCompletionCommands } from './commands/completion.js';
import { addContainerCommands } from './commands/containers.js';
import { addImageCommands } from './commands/images.js';
import { addMountCommands } from './commands/mounts.js';
import { addRegistryCommands } from './commands/registry.js';
import { addRunCommands } from './commands/run.js';
import { addSystemCommands } from './commands/system.js';
import { addTransferCommands } from './commands/transfer.js';
import { collect } from './flags.js';
import { addExamples, groupCommands } from './help/pages.js';
import { addDetailCommands } from './listing/details.js';
import { addListCommands } from './listing/lists.js';
import { addNouns, isNoun } from './nouns.js';
import { addUnshareCommand } from './rootless.js';

/** Defining a command takes time, so those that scripts call most come first, and it stops once it has `wanted`. */
function addCommands(parent: Command, wanted?: string): boolean {
  return [
    addListCommands,
    addMountCommands,
    addContainerCommands,
    addImageCommands,
    addRunCommands,
    addTransferCommands,
    addArchiveCommands,
    addDetailCommands,
    addSystemCommands,
    addBuildCommand,
    addRegistryCommands,
    addUnshareCommand,
  ].some((add) => {
    add(parent);
    return parent.commands.some((each) => each.name() === wanted);
  });
}

/** The first word that is not a global flag or its value. */
function firstWord({ options }: Command, words: readonly string[]): string | undefined {
  for (let at = 0; at < words.length; at++) {
    const word = words[at] as string;
    const option = options.find(({ long }) => long === word.split('=', 1)[0]);
    if (!option) return word;
    if (option.required && !word.includes('=')) at++;
  }
  return undefined;
}

/** Given the `words` of a command line, it may leave out the commands that those cannot reach. */
export function buildProgram(words: readonly string[] = []): Command {
  const { version } = JSON.parse(readFileSync(join(__filename, '../../../package.json'), 'utf8'));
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
    .option('--keep-blobs', "keep layers' compressed blobs, so that save and push keep manifests' digests")
    .configureHelp({ showGlobalOptions: true, subcommandTerm: (each) => [each.name(), ...each.aliases()].join(', ') })
    // main.ts prints the error, or advice in its place.
    .configureOutput({ outputError: () => {} })
    .exitOverride();
  addExamples(program);
  const first = firstWord(program, words);
  if (words[0] === '--version' || words[0] === '-V') return program;
  const isWhole = !isNoun(first) && !addCommands(program, first);
  if (isWhole || isNoun(first)) addNouns(program, addCommands, (noun) => words.length === 0 || words.includes(noun));
  if (!isWhole) return program;
  addCompletionCommands(program);
  groupCommands(program);
  return program;
}
