// completion. Both scripts only ask the program, so they never go stale, and no name is ever read as shell code.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { Argument, type Command, type Option } from 'commander';
import { print } from '../display/print.js';
import { findRepository, kindOf, namesOf } from '../session.js';

/** `@{` stands for the shell's `$` and brace. */
const SCRIPTS: Record<string, string> = {
  bash: `_overmount() {
  local line=@{COMP_LINE:0:COMP_POINT} words word
  read -ra words <<< "$line"
  [[ $line == *[[:space:]] ]] && words+=('')
  # bash replaces only what follows the last ":" or "=".
  local typed=@{words[-1]}
  local kept=@{typed%"@{typed##*[:=]}"}
  COMPREPLY=()
  while IFS= read -r word; do
    printf -v word %q "@{word#"$kept"}"
    COMPREPLY+=("$word")
  done < <(command overmount __complete -- "@{words[@]:1}" 2> /dev/null)
}
complete -o default -F _overmount overmount`,
  zsh: `#compdef overmount
_overmount() {
  local -a found
  found=(@{(f)"$(command overmount __complete -- "@{(@Q)words[2,CURRENT]}" 2> /dev/null)"})
  if (( @{#found} )); then compadd -a found; else _files; fi
}
if [[ $funcstack[1] == _overmount ]]; then _overmount "$@"; else compdef _overmount overmount; fi`,
};

type Kind = 'images' | 'containers';

/** The kinds of object that an argument can name. An argument called `name` after the first is a new name. */
function kindsOf(command: Command, argument: Argument, position: number): Kind[] {
  const [name, kind] = [argument.name(), kindOf(command)];
  if (name === 'container') return ['containers'];
  if (['image', 'base', 'target'].includes(name)) return ['images'];
  if (name === 'other') return ['images', 'containers'];
  if (!name.startsWith('name') || position > 0) return [];
  return kind ? [`${kind}s`] : ['images', 'containers'];
}

async function namesIn(kinds: Kind[], given: Map<string, string>): Promise<string[]> {
  if (kinds.length === 0) return [];
  const library = await import('../../index.js');
  const root = given.get('--root') ?? process.env.OVERMOUNT_ROOT;
  const { path, options } = await findRepository(library, root, { file: given.get('--config') });
  // Pressing Tab must not make a repository.
  if (!existsSync(join(path, 'format.json'))) return [];
  await using repo = await library.Repository.open(path, options);
  const objects = (await Promise.all(kinds.map((kind) => repo[kind].list()))).flat();
  const all = await Promise.all(objects.map(async (object) => [await namesOf(object), object.id] as const));
  return all.flatMap(([names, id]) => (names.length > 0 ? names : id.slice(0, 12)));
}

/** The completions for the word after `before`. An empty list tells the shell to complete file names. */
async function candidates(program: Command, before: string[], current: string): Promise<string[]> {
  let [command, position, pending] = [program, 0, undefined as Option | undefined];
  const given = new Map<string, string>();
  const options = (): Option[] => [...command.options, ...(command === program ? [] : program.options)];
  const optionOf = (word: string) => options().find(({ long, short }) => [long, short].includes(word.split('=')[0]));
  for (const word of before) {
    const option = pending ?? optionOf(word);
    if (option && (pending || word.includes('=')))
      given.set(`${option.long}`, pending ? word : word.replace(/^.*?=/, ''));
    pending = !pending && option?.required && !word.includes('=') ? option : undefined;
    if (option || word.startsWith('-')) continue;
    const next = command.commands.find((each) => [each.name(), ...each.aliases()].includes(word));
    if (next) command = next;
    else position++;
  }
  if (pending) return pending.argChoices ?? [];
  if (/^--.*=/.test(current))
    return optionOf(current)?.argChoices?.map((each) => `${current.split('=')[0]}=${each}`) ?? [];
  if (current.startsWith('-'))
    return [...options().flatMap(({ long, hidden }) => (hidden ? [] : (long ?? []))), '--help'];
  if (command.commands.length > 0)
    return command
      .createHelp()
      .visibleCommands(command)
      .map((each) => each.name());
  const all = command.registeredArguments;
  const at = all.at(-1)?.variadic ? Math.min(position, all.length - 1) : position;
  const argument = all[at];
  return argument ? (argument.argChoices ?? namesIn(kindsOf(command, argument, at), given)) : [];
}

export function addCompletionCommands(program: Command): void {
  program
    .command('completion')
    .description("print a script that completes this command's words in a shell")
    .addArgument(new Argument('<shell>').choices(Object.keys(SCRIPTS)))
    .action((shell: string) => print(`${SCRIPTS[shell]}`.replaceAll('@{', () => '${').split('\n')));
  program
    .command('__complete', { hidden: true })
    .argument('[words...]')
    .action(async (words: string[]) => {
      const current = words.pop() ?? '';
      print([...new Set(await candidates(program, words, current))].filter((word) => word.startsWith(current)));
    });
}
