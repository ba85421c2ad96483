// The flags that choose how a result is printed, and the printing.
import { type Command, Option } from 'commander';
import { json, table } from '../display/formatting.js';
import { print } from '../display/print.js';
import { jsonOption } from '../flags.js';
import { UsageError } from '../session.js';
import { TemplateError } from '../template/syntax.js';
import { Template } from '../template/template.js';

/** One result, in each form that may be asked for. */
export interface Presentation {
  /** For `--json`. */
  json: unknown;
  /** For `--quiet`, where it means IDs alone. */
  ids?: string[] | undefined;
  /** With no flag: lines, or a table's rows with the heading first. */
  text(): string[] | string[][] | Promise<string[] | string[][]>;
  /** The items for a template, which is rendered once for each. The fields have podman's names. */
  fields(): object[] | Promise<object[]>;
  /** For `--format json`. Default: the fields. */
  podmanJson?: ((fields: object[]) => unknown) | undefined;
  /** Column headings, for the fields whose names make poor ones. */
  headings?: Record<string, string> | undefined;
}

function asUsage<T>(body: () => T): T {
  try {
    return body();
  } catch (error) {
    throw error instanceof TemplateError ? new UsageError(`--format: ${error.message}`) : error;
  }
}

function formatOf(text: string): 'json' | Template | undefined {
  if (/^\s*(json|\{\{\s*json\s*\}\})\s*$/.test(text)) return 'json';
  if (/^\s*(table)?\s*$/.test(text)) return undefined;
  if (!text.includes('{{')) throw new UsageError("--format takes json, table, or a template such as '{{.ID}}'");
  return asUsage(() => new Template(text));
}

/** Adds `--format`. `flags` includes `-f` for the commands where podman has that short form. */
export function addFormatFlags(command: Command, flags = '--format'): Command {
  const format = new Option(
    `${flags} <template>`,
    "a Go template, 'table TEMPLATE' or json, with podman's field names",
  );
  return command
    .addOption(jsonOption())
    .addOption(format.argParser((text) => formatOf(text) ?? 'table').conflicts('json'));
}

export function addTableFlags(command: Command, noHeading = '-n, --noheading'): Command {
  return addFormatFlags(command)
    .option(noHeading, 'leave out the heading')
    .option('--no-trunc', 'show IDs and other text in full');
}

export async function present(command: Command, result: Presentation): Promise<void> {
  const { json: asJson, format, quiet, noheading } = command.opts();
  if (asJson) return print(json(result.json));
  if (format === 'json') return print(json((result.podmanJson ?? ((all) => all))(await result.fields())));
  if (quiet && result.ids) return print(result.ids);
  if (format instanceof Template) {
    const items = await result.fields();
    return void process.stdout.write(asUsage(() => format.fill(items, noheading ? false : result.headings)));
  }
  const text = await result.text();
  print(Array.isArray(text[0]) ? table(text as string[][]).slice(noheading ? 1 : 0) : (text as string[]));
}
