// Turns a report of test/api/, as an earlier release wrote it, into a program that compiles only while all of it is offered.

/** A later release may add members to these, though calls give them as results. */
const GROWING = ['DriverName', 'ErrorCode', 'Omission'];

const PRELUDE = `
/** TypeScript lets a method's parameters narrow, but not a function's. */
type Strict<T> = { [K in keyof T]: T[K] extends (...args: infer A) => infer R ? (...args: A) => R : T[K] };
type Fits<From extends To, To> = [From, To];`;

/** `values` names what the entry point exported at run time. */
export function programOf(report, entryPoint, values) {
  let [, text] = /```ts\n(.*)```/s.exec(report);
  const namesOf = (kind) => [...text.matchAll(new RegExp(`^export (?:abstract )?${kind} (\\w+)(<[^>]*>)?`, 'gm'))];
  const [classes, interfaces, aliases] = ['class', 'interface', 'type'].map(namesOf);
  const isClass = (name) => classes.some(([, each]) => each === name);
  const growing = [...interfaces, ...aliases].filter(([, name]) => GROWING.includes(name));
  const lines = [`import * as today from '${entryPoint}';`, PRELUDE];

  // No declaration can stand in for a class with private members. So the name comes to mean today's class, and the old
  // declaration, renamed, is compared with that.
  for (const [, name, parameters = ''] of [...classes, ...growing]) {
    const declaration = `^(export (?:abstract )?(?:class|interface|type) |export .*class .* extends )${name}\\b`;
    text = text.replace(new RegExp(declaration, 'gm'), `$1Old${name}`);
    text = text.replace(new RegExp(`^(export .*class .* extends )${name}\\b`, 'gm'), `$1Old${name}`);
    lines.push(`type ${name}${parameters} = today.${name}${parameters && '<T>'};`);
  }
  const use = (name, parameters) => name + (parameters ? '<any>' : '');
  for (const [, name, parameters] of classes) {
    const type = use(name, parameters);
    lines.push(`type Class${name} = Fits<today.${type}, Strict<Old${type}>>;`);
  }
  for (const [, name] of growing) lines.push(`type Grown${name} = Fits<Old${name}, today.${name}>;`);
  for (const [, name] of aliases) lines.push(`type Alias${name} = Fits<${name}, today.${name}>;`);
  // An option that was dropped would still be assignable.
  for (const [, name, parameters] of interfaces.filter(([, each]) => !isClass(each))) {
    const type = use(name, parameters);
    lines.push(`type Keys${name} = Fits<keyof ${type}, keyof today.${type}>;`);
  }
  for (const name of values) {
    const local = new RegExp(`^export \\{ (\\w+) as ${name} }`, 'm').exec(text)?.[1] ?? name;
    const old = isClass(name) ? `Strict<Omit<typeof Old${name}, 'prototype'>>` : `typeof ${local}`;
    lines.push(`type Value_${name} = Fits<typeof today.${name}, ${old}>;`);
    if (isClass(name) && new RegExp(`class Old${name}\\b[^}]*?\\n {4}constructor\\((?!\\.\\.\\.none)`).test(text))
      lines.push(
        `type New${name} = Fits<ConstructorParameters<typeof Old${name}>, ConstructorParameters<typeof today.${name}>>;`,
      );
  }
  const declared = text.replace(/^(export )?((?:abstract )?class|function|const) /gm, '$1declare $2 ');
  return [declared, ...lines].join('\n');
}
