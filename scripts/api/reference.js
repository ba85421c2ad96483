// Makes the pages of docs/api/ from the public types and their TSDoc.
import { docOf, fieldsOf, signatureOf, textOf, typeOf } from './members.js';
import { checker, ENTRY_POINTS, exportsOf, methodsOf, placeOf, signaturesOf, ts } from './surface.js';

const INTRODUCTIONS = {
  overmount:
    'Repositories of layers, images and containers. A repository is the local store. [Getting started](../getting-started.md) shows the main calls.',
  archive: 'Extracting, packing, comparing and copying files. [Archives](../archive.md) explains their behaviour.',
  sys: 'Linux system calls. [System calls](../sys.md) explains their behaviour.',
  testing: 'A fresh container for each test. [Containers for tests](../testing.md) explains how.',
};
/** So many calls have these options that each call only names them. */
const SHARED = ['WarningOptions', 'TaskOptions', 'ReadOptions', 'RegistryOptions', 'RetryOptions'];
const { Function: FUNCTION, Class: CLASS, Variable: VARIABLE, TypeAlias: ALIAS } = ts.SymbolFlags;
const KINDS = { Functions: FUNCTION, Classes: CLASS, Constants: VARIABLE, Types: ~0 };

const code = (text) => (text.includes('`') ? `\`\` ${text} \`\`` : `\`${text}\``);
const fenced = (lines) => ['```ts', ...lines, '```'].join('\n');
const cell = (text) => text.replaceAll('|', '\\|').replace(/\n+/g, ' ');
const callsOf = (symbol) =>
  methodsOf(symbol).filter(({ signatures }) => !/never/.test(signatures[0].parameters[0]?.type?.getText()));

class Page {
  /** For each heading, its anchor. GitHub numbers those that would be the same. */
  anchors = new Map();
  undocumented = new Set();

  constructor(name, parameters, pages) {
    Object.assign(this, { name, parameters, pages });
    const all = exportsOf(ENTRY_POINTS[name]);
    const kindOf = ({ symbol }) => Object.keys(KINDS).find((kind) => symbol.flags & KINDS[kind]);
    this.groups = Object.keys(KINDS)
      .map((kind) => [kind, all.filter((each) => kindOf(each) === kind)])
      .filter(([, members]) => members.length > 0);
    const slugs = [];
    for (const { name: own, symbol } of this.groups.flatMap(([, members]) => members)) {
      for (const heading of [own, ...callsOf(symbol).map((call) => call.name)]) {
        const slug = heading
          .toLowerCase()
          .replaceAll(' ', '-')
          .replace(/[^\w-]/g, '');
        const earlier = slugs.filter((each) => each === slug).length;
        slugs.push(slug);
        this.anchors.set(heading, earlier ? `${slug}-${earlier}` : slug);
      }
    }
  }

  link(name, text = name) {
    const page = [this, ...this.pages].find(({ anchors }) => anchors.has(name));
    return page && `[${code(text)}](${page === this ? '' : `${page.name}.md`}#${page.anchors.get(name)})`;
  }

  #typesIn(text) {
    return [...new Set(text.replace(/'[^']*'/g, '').match(/\b[A-Z]\w+/g))].filter((name) => this.link(name));
  }

  #doc(node) {
    if (docOf(node) === '') this.undocumented.add(`${placeOf(node)}: ${node.name?.getText() ?? 'this'} has no TSDoc`);
    return docOf(node);
  }

  #table(title, fields) {
    const rows = fields.map((field) => {
      const type = typeOf(field);
      const needsDefault =
        title === 'Option' && field.questionToken && !/^(on[A-Z]|signal$)/.test(field.name.getText());
      if (needsDefault && !/default/i.test(docOf(field)))
        this.undocumented.add(`${placeOf(field)}: the TSDoc of ${field.name.getText()} gives no default`);
      // Options are optional as a rule, and fields are not.
      const note = title === 'Option' ? !field.questionToken && ' (required)' : field.questionToken && ' (optional)';
      const cells = [code(field.name.getText()) + (note || ''), this.link(this.#typesIn(type)[0], type) ?? code(type)];
      return `| ${[...cells, this.#doc(field)].map(cell).join(' | ')} |`;
    });
    return rows.length > 0 && [`| ${title} | Type | Description |`, '| --- | --- | --- |', ...rows].join('\n');
  }

  /** Of this page's calls that take a type of options, the one with the shortest name has the table. */
  #takerOf(type) {
    const takers = this.parameters.filter((each) => each.type === type && this.anchors.has(each.name));
    return takers.map(({ name }) => name).sort((a, b) => a.length - b.length)[0];
  }

  #options(call, type) {
    const [fields, taker] = [fieldsOf(type), this.#takerOf(type)];
    if (taker !== call && fields.length > 4) return [`The options are those of ${this.link(taker)}.`];
    // The comment of a type begins with a sentence that names it, and any more is about its options.
    const node = type.symbol?.declarations.find(ts.isInterfaceDeclaration);
    const remarks = node && !SHARED.includes(node.name.text) && /\. (.*)/s.exec(docOf(node))?.[1];
    const homeOf = (field) => field.parent.name?.text;
    const [shared, own] = [true, false].map((is) => fields.filter((field) => SHARED.includes(homeOf(field)) === is));
    const links = shared.map((field) => this.link(homeOf(field), field.name.getText()));
    const lead = own.length > 0 ? 'Other options' : 'Options';
    return [this.#table('Option', own), remarks, links.length > 0 && `${lead}: ${links.join(', ')}.`];
  }

  #call({ name, declarations, signatures }) {
    const texts = signatures.map((node) => signatureOf(name, node));
    const parameter = this.parameters.findLast((each) => each.declarations[0] === declarations[0]);
    const last = signatures.at(-1);
    const inputs = last.parameters.filter((_, at) => at !== parameter?.index);
    const named = (title, nodes) => {
      const types = this.#typesIn(nodes.flatMap(({ type }) => (type ? textOf(type) : [])).join(' '));
      return types.length > 0 ? [`${title}: ${types.map((each) => this.link(each)).join(', ')}.`] : [];
    };
    const documented = signatures.filter((node, at) => at === 0 || docOf(node));
    return [
      fenced(texts),
      ...documented.map((node) => this.#doc(node)),
      [...named('Arguments', inputs), ...named('Result', [last])].join(' '),
      ...(parameter ? this.#options(name, parameter.type) : []),
    ];
  }

  #shape(name, symbol) {
    const node = symbol.declarations.find(ts.isClassDeclaration) ?? symbol.declarations[0];
    const type = checker.getDeclaredTypeOfSymbol(symbol);
    const taker = this.#takerOf(type);
    if (taker && !SHARED.includes(name)) return [this.#doc(node), `See the options of ${this.link(taker)}.`];
    const clauses = symbol.declarations.flatMap((each) => [...(each.heritageClauses ?? [])]);
    const bases = clauses
      .filter(({ token }) => token === ts.SyntaxKind.ExtendsKeyword)
      .flatMap(({ types }) => types.map(textOf));
    const links = bases.map((base) => this.link(this.#typesIn(base)[0], base) ?? code(base));
    const own = fieldsOf(type).filter((field) => symbol.declarations.includes(field.parent));
    const isFlat = !(symbol.flags & CLASS) && !/Options\b/.test([name, ...bases].join());
    return [
      this.#doc(node),
      links.length > 0 && `Extends ${links.join(', ')}.`,
      this.#table(name.endsWith('Options') ? 'Option' : 'Field', isFlat ? fieldsOf(type) : own),
      ...callsOf(symbol).flatMap((call) => [`#### ${code(call.name)}`, ...this.#call(call)]),
    ];
  }

  #export({ name, symbol }) {
    const { declarations, flags } = symbol;
    const [node] = declarations;
    if (flags & FUNCTION) return this.#call({ name, declarations, signatures: signaturesOf(declarations) });
    if (flags & VARIABLE) return [fenced([`const ${name} = ${node.initializer.getText()}`]), this.#doc(node)];
    if (!(flags & ALIAS)) return this.#shape(name, symbol);
    const text = textOf(node.type);
    const lines =
      text.length > 100 && ts.isUnionTypeNode(node.type) ? node.type.types.map(textOf).join('\n  | ') : text;
    const links = this.#typesIn(text).map((each) => this.link(each));
    const start = `type ${name} =${lines === text ? '' : '\n  |'}`;
    return [fenced([`${start} ${lines}`]), this.#doc(node), links.length > 0 && `See ${links.join(', ')}.`];
  }

  get lines() {
    const blocks = [
      '<!-- Written by "npm run api" from the TSDoc in lib/. -->',
      `# API: ${code(this.name === 'overmount' ? this.name : `overmount/${this.name}`)}`,
      INTRODUCTIONS[this.name],
      ...this.groups
        .filter(([kind]) => kind !== 'Types')
        .map(([kind, members]) => `**${kind}:** ${members.map(({ name }) => this.link(name)).join(', ')}`),
      ...this.groups.flatMap(([kind, members]) => [
        `## ${kind}`,
        ...members.flatMap((each) => [`### ${code(each.name)}`, ...this.#export(each)]),
      ]),
    ];
    return blocks.filter(Boolean).join('\n\n').split('\n');
  }
}

/** The lines of each page by its path, and a line for each thing that a page has no words for. */
export function referencePages(parameters) {
  const pages = [];
  for (const name of Object.keys(ENTRY_POINTS)) pages.push(new Page(name, parameters, pages));
  const files = pages.map((page) => [`docs/api/${page.name}.md`, page.lines]);
  return { files, undocumented: [...new Set(pages.flatMap((page) => [...page.undocumented]))] };
}
