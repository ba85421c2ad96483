// Spellings that podman takes and commander does not.
import type { Command, Option } from 'commander';

/** Commands whose arguments, after the first, belong to the program that they run. */
const PASSING_ON = ['unshare', 'run', 'exec'];

/**
 * Turns `--flag=true` into `--flag`, and lets `--flag=false` take it back. Another program's words stay its own, even
 * where they look like our flags. Gives the command too.
 */
export function normalizeArguments(program: Command, given: readonly string[]) {
  let args: (string | Option)[] = [];
  let command: Command | undefined;
  // After a word that names no command, a later one that does is only an argument.
  let isSettled = false;
  const optionOf = (flag: string): Option | undefined =>
    [...(command?.options ?? []), ...program.options].find(({ long, short }) => flag === long || flag === short);
  /** As in `-ite NAME`. */
  const endsInValueFlag = (arg: string): boolean =>
    /^-[a-z]{2,}$/i.test(arg) &&
    [...arg.slice(1)].findIndex((letter) => optionOf(`-${letter}`)?.required) === arg.length - 2;
  const rest = [...given];
  for (let arg = rest.shift(); arg !== undefined; arg = rest.shift()) {
    if (arg === '--' || (PASSING_ON.includes(command?.name() ?? '') && !arg.startsWith('-'))) {
      if (arg !== '--' && command?.name() !== 'unshare' && rest[0] === '--') rest.shift();
      args.push('--', ...(arg === '--' ? [] : [arg]), ...rest.splice(0));
      break;
    }
    // podman reads `-f=x` as `-f x`.
    const [, short = '', joined] = /^(-[a-z])=(.*)$/is.exec(arg) ?? [];
    if (optionOf(short)) arg = `${optionOf(short)?.long}=${joined}`;
    const [, flag = arg, value] = /^(--[^=]+)=(true|false)$/i.exec(arg) ?? [];
    const option = optionOf(flag);
    const takesNext = option ? value === undefined : endsInValueFlag(arg);
    // Alone, as in `--tls-verify`, such a flag means true.
    const isBare = takesNext && option?.argChoices?.join() === 'true,false' && !/^(true|false)$/.test(rest[0] ?? '');
    if (isBare) args.push(arg, 'true');
    else if (!option || option.required) args.push(arg, ...(takesNext ? rest.splice(0, 1) : []));
    else if (value?.toLowerCase() === 'false') args = args.filter((each) => each !== option);
    else args.push(option);
    if (isSettled || arg.startsWith('-')) continue;
    const next = (command ?? program).commands.find((each) => [each.name(), ...each.aliases()].includes(arg));
    [command, isSettled] = [next ?? command, next === undefined];
  }
  return { args: args.map((arg) => (typeof arg === 'string' ? arg : (arg.long as string))), command };
}
