// podman's `image`, `container` and `system` forms. Most are a top-level command under another name.
import { Command } from 'commander';
import { addContainerPrune, addImagePrune, addSystemPrune } from './commands/prune.js';
import { withRepository } from './session.js';

interface Noun {
  description: string;
  /** The top-level commands that the noun offers, each with its names under the noun if those differ. */
  forms: Record<string, string[]>;
  addPrune(parent: Command): void;
}

const same = (names: string): Record<string, string[]> =>
  Object.fromEntries(names.split(' ').map((name) => [name, []]));

const NOUNS: Record<string, Noun> = {
  image: {
    description: 'image ls, image rm, image prune, image exists and the rest',
    forms: {
      images: ['ls', 'list'],
      rmi: ['rm', 'remove'],
      ...same('build diff history import inspect load mount pull push save tag tree unmount untag'),
    },
    addPrune: addImagePrune,
  },
  container: {
    description: 'container ls, container rm, container prune, container exists and the rest',
    forms: {
      ps: ['ls', 'list', 'ps'],
      rm: ['rm', 'remove'],
      ...same('commit cp create diff exec export inspect mount rename run unmount'),
    },
    addPrune: addContainerPrune,
  },
  system: {
    description: 'system df, system prune, system info and system check',
    forms: same('check df info'),
    addPrune: addSystemPrune,
  },
};

/** The top-level command that this is a form of, or else its whole name, such as `image prune`. */
export function usualName(command: Command): string {
  const [name, parent] = [command.name(), command.parent?.parent ? command.parent.name() : undefined];
  if (parent === undefined) return name;
  const forms = Object.entries(NOUNS[parent]?.forms ?? {});
  return forms.find(([usual, [own = usual]]) => own === name)?.[0] ?? `${parent} ${name}`;
}

function addExists(parent: Command, kind: 'image' | 'container'): void {
  parent
    .command('exists')
    .description(`end with status 0 if the ${kind} is in the repository, and with 1 if it is not`)
    .argument(`<${kind}>`)
    .action((query, _flags, command) =>
      withRepository(command, async ({ repo }) => {
        if (!(await repo[`${kind}s`].find(query))) process.exitCode = 1;
      }),
    );
}

export const isNoun = (word: string | undefined): boolean => Object.hasOwn(NOUNS, word ?? '');

/** Defines each noun that `isNeeded`. It gets its own copies of the top-level commands, which `addAll` defines. */
export function addNouns(
  program: Command,
  addAll: (parent: Command) => void,
  isNeeded: (noun: string) => boolean,
): void {
  for (const [noun, { description, forms, addPrune }] of Object.entries(NOUNS)) {
    const parent = program.command(noun).description(description);
    if (!isNeeded(noun)) continue;
    const spare = new Command().copyInheritedSettings(program);
    addAll(spare);
    for (const [usual, [name = usual, ...aliases]] of Object.entries(forms)) {
      const command = spare.commands.find((each) => each.name() === usual) as Command;
      parent.addCommand(command.name(name).aliases(aliases));
    }
    addPrune(parent);
    if (noun === 'image' || noun === 'container') addExists(parent, noun);
    parent.configureHelp({ ...program.configureHelp(), sortSubcommands: true });
  }
}
