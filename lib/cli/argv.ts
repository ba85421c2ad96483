// Spellings that podman takes and commander does not.
import type { Command, Option } from 'commander';

/**
 * Turns `--flag=true` into `--flag`, and lets `--flag=false` take it back. What follows `unshare` belongs to its
 * program, even where it looks like one of our flags.
 */
export function normalizeArguments(program: Command, given: readonly string[]): string[] {
  let args: (string | Option)[] = [];
  let command: Command | undefined;
  const optionOf = (flag: string): Option | undefined =>
    [...(command?.options ?? []), ...program.options].find(({ long, short }) => flag === long || flag === short);
  const rest = [...given];
  for (let arg = rest.shift(); arg !== undefined; arg = rest.shift()) {
    if (arg === '--' || (command?.name() === 'unshare' && !arg.startsWith('-'))) {
      args.push('--', ...(arg === '--' ? [] : [arg]), ...rest.splice(0));
      break;
    }
    const [, flag = arg, value] = /^(--[^=]+)=(true|false)$/i.exec(arg) ?? [];
    const option = optionOf(flag);
    if (!option || option.required) args.push(arg, ...(option && value === undefined ? rest.splice(0, 1) : []));
    else if (value?.toLowerCase() === 'false') args = args.filter((each) => each !== option);
    else args.push(option);
    command ??= program.commands.find((each) => [each.name(), ...each.aliases()].includes(arg));
  }
  return args.map((arg) => (typeof arg === 'string' ? arg : (arg.long as string)));
}
