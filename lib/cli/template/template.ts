// Fills in a `--format` template. Only the template's own text can reach a terminal as a control character.
import { table } from '../display/formatting.js';
import {
  type Block,
  type Part,
  type Pipeline,
  parseTemplate,
  TEMPLATE_LIMITS,
  TemplateError,
  type Term,
} from './syntax.js';
import { checkOutput, entriesOf, FUNCTIONS, fieldOf, isTrue, SafeText, show } from './values.js';

interface Scope {
  dot: unknown;
  variables: ReadonlyMap<string, unknown>;
}

/** Renders a template for one item. */
class Renderer {
  text = '';
  #steps = 0;

  run(parts: readonly Part[], scope: Scope): void {
    this.#spend(1);
    for (const part of parts) {
      if (typeof part === 'string') this.text += part;
      else if (part.kind === 'print') this.text += show(this.#pipeline(part.pipeline, scope));
      else this.#block(part, scope);
      checkOutput(this.text.length);
    }
  }

  #spend(steps: number): void {
    this.#steps += steps;
    if (this.#steps > TEMPLATE_LIMITS.steps) throw new TemplateError(`it takes over ${TEMPLATE_LIMITS.steps} steps`);
  }

  #block({ kind, variables, pipeline, body, otherwise }: Block, scope: Scope): void {
    const value = this.#pipeline(pipeline, scope);
    const rounds = kind === 'range' ? entriesOf(value, 'range') : isTrue(value) ? [[undefined, value]] : [];
    if (rounds.length === 0) this.run(otherwise, scope);
    for (const round of rounds) {
      const declared = variables.map((name, at) => [name, round[at + 2 - variables.length]] as const);
      const dot = kind === 'if' ? scope.dot : round[1];
      this.run(body, { dot, variables: new Map([...scope.variables, ...declared]) });
    }
  }

  #pipeline(pipeline: Pipeline, scope: Scope): unknown {
    let piped: unknown[] = [];
    for (const [first, ...rest] of pipeline as [Term, ...Term[]][])
      piped = [this.#term(first, scope, [...rest.map((term) => this.#term(term, scope, [])), ...piped])];
    return piped[0];
  }

  #term(term: Term, scope: Scope, values: unknown[]): unknown {
    const value = term.kind === 'function' ? call(term.name, values) : this.#operand(term, scope, values);
    // Work on a long text counts by its length.
    const { length = 0 } = value instanceof SafeText ? value.text : Object(value);
    this.#spend(1 + (typeof length === 'number' ? length / 64 : 0));
    return value;
  }

  #operand(term: Exclude<Term, { kind: 'function' }>, scope: Scope, values: unknown[]): unknown {
    // podman's `{{.Label "key"}}`.
    if (term.kind === 'field' && term.path.join() === 'Label' && values.length === 1)
      return call('index', [fieldOf(scope.dot, 'Labels'), ...values]);
    if (values.length > 0) throw new TemplateError('only a function takes arguments');
    if (term.kind === 'constant') return typeof term.value === 'string' ? new SafeText(term.value) : term.value;
    const { from, path } = term;
    if (typeof from !== 'string') return path.reduce(fieldOf, from ? this.#pipeline(from, scope) : scope.dot);
    if (!scope.variables.has(from)) throw new TemplateError(`the variable ${from} is not declared`);
    return path.reduce(fieldOf, scope.variables.get(from));
  }
}

function call(name: string, values: unknown[]): unknown {
  const [least, most, body] = FUNCTIONS[name] as (typeof FUNCTIONS)[string];
  if (values.length >= least && values.length <= most) return body(...values);
  throw new TemplateError(`${name} cannot take ${values.length} argument${values.length === 1 ? '' : 's'}`);
}

/** The last name of the first field in it. */
function subjectOf(pipeline: Pipeline): string {
  const term = pipeline.flat().find((each) => each.kind === 'field');
  return term?.path.at(-1) ?? (Array.isArray(term?.from) ? subjectOf(term.from) : '');
}

export class Template {
  readonly #isTable: boolean;
  readonly #parts: Part[];

  constructor(source: string) {
    const body = source.replace(/^table\s+/, '');
    this.#isTable = body !== source;
    // As in podman, spaces part a table's columns as tabs do.
    this.#parts = parseTemplate(body, Object.keys(FUNCTIONS)).map((part) =>
      this.#isTable && typeof part === 'string' ? part.replace(/[ \t]+/g, '\t') : part,
    );
  }

  /** A line for each item. A table has a heading from `headings`, or from each field's name, unless that is false. */
  fill(items: readonly object[], headings: Record<string, string> | false = {}): string {
    const lines = items.map((item) => {
      const filling = new Renderer();
      filling.run(this.#parts, { dot: item, variables: new Map([['$', item]]) });
      return filling.text.replace(/\n$/, '');
    });
    const all = this.#isTable && headings ? [this.#heading(headings), ...lines] : lines;
    const rows = () => all.flatMap((line) => line.split('\n')).map((line) => line.split('\t'));
    return (this.#isTable ? table(rows()) : all).map((line) => `${line}\n`).join('');
  }

  #heading(headings: Record<string, string>): string {
    const titleOf = (name: string): string =>
      Object.hasOwn(headings, name) ? `${headings[name]}` : name.replace(/([a-z])([A-Z])/g, '$1 $2').toUpperCase();
    const parts = this.#parts.map((part) => (typeof part === 'string' ? part : titleOf(subjectOf(part.pipeline))));
    return parts.join('').replace(/\n$/, '');
  }
}
