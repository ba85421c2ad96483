// What the reference says of one declaration: its text, its type and its members.
import { checker, isOurs, isPublic, ts } from './surface.js';

/** A TSDoc comment, with each paragraph on one line. */
export function docOf(node) {
  const comment = ts.getTextOfJSDocComment(ts.getJSDocCommentsAndTags(node).findLast(ts.isJSDoc)?.comment) ?? '';
  return comment.replace(/(?<!\n)\n(?![\n-])\s*/g, ' ');
}

/** Source text on one line, without its comments. */
export function textOf(node) {
  return node
    .getText()
    .replace(/\/\*[\s\S]*?\*\/|(?<!:)\/\/.*/g, '')
    .replace(/\s+/g, ' ')
    .replace(/^\| |(?<=[(<[]) |,? (?=[)\]])|;(?= \})/g, '');
}

/** That an optional member may be undefined goes without saying. */
export function typeOf(member) {
  const text = member.type ? textOf(member.type) : checker.typeToString(checker.getTypeAtLocation(member));
  return member.questionToken ? text.replace(/ \| undefined$/, '').replace(/^\((\(.*=>.*)\)$/, '$1') : text;
}

export function signatureOf(name, node) {
  const parameters = node.parameters.map((each) => {
    const isOptional = each.questionToken || each.initializer;
    return `${each.dotDotDotToken ? '...' : ''}${each.name.getText()}${isOptional ? '?' : ''}: ${typeOf(each)}`;
  });
  const generics = node.typeParameters ? `<${node.typeParameters.map(textOf).join(', ')}>` : '';
  const result = node.type ? `: ${textOf(node.type)}` : '';
  const line = `${name}${generics}(${parameters.join(', ')})${result}`;
  return line.length <= 100
    ? line
    : `${name}${generics}(\n${parameters.map((each) => `  ${each},\n`).join('')})${result}`;
}

const isField = (node) => ts.isPropertySignature(node) || ts.isPropertyDeclaration(node) || ts.isGetAccessor(node);

/** The fields of a type, inherited ones too. Of a field that is declared twice, the nearer declaration counts. */
export function fieldsOf(type) {
  const properties = (type.isUnion() ? type.types : [type]).flatMap((each) => each.getProperties());
  const nodes = properties.map(({ declarations }) => declarations?.[0]);
  return [...new Set(nodes)].filter((node) => node && isOurs(node) && isField(node) && isPublic(node));
}
