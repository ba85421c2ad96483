// podman's --filter, for listing and for pruning.
import { quote } from '../../common/text.js';
import type { Container, Image } from '../../index.js';
import { durationOf } from '../flags.js';
import { namesOf, type Session, UsageError } from '../session.js';
import { repositoryOf } from './podman-fields.js';

type Test<T> = (object: T) => boolean | Promise<boolean>;
/** The first call checks the value, before anything is opened. The second looks up what it names. */
type Maker<T> = (value: string) => (session: Session) => Test<T> | Promise<Test<T>>;

/** Repeated filters with one of these keys are joined by OR. All other filters are joined by AND. */
const ALTERNATIVES = ['reference', 'id', 'name', 'status', 'ancestor'];

/** An age, a Unix time, or a date. Without a zone, a date is local. */
function timeOf(text: string): number {
  if (/^\d{1,12}(\.\d{1,9})?$/.test(text)) return Number(text) * 1000;
  const age = durationOf(text);
  if (age !== undefined) return Date.now() - age;
  const [, day, clock = 'T00:00', zone = ''] = /^(\d{4}-\d\d-\d\d)(T\d\d:[\d:.]+)?(Z|[+-]\d\d:\d\d)?$/.exec(text) ?? [];
  const time = Date.parse(`${day}${clock}${zone}`);
  // Date takes 31 February for a day in March.
  if (day && !Number.isNaN(time) && new Date(day).toISOString().startsWith(day)) return time;
  throw new UsageError(
    `until takes an age such as 24h, a date such as 2030-01-31, or a Unix time, but got ${quote(text)}`,
  );
}

function truthOf(text: string): boolean {
  if (!/^(true|false|1|0)$/i.test(text)) throw new UsageError(`a filter takes true or false, but got ${quote(text)}`);
  return /^(true|1)$/i.test(text);
}

const is =
  <T>(fact: (object: T, session: Session) => boolean | Promise<boolean>): Maker<T> =>
  (value) => {
    const wanted = truthOf(value);
    return (session) => async (object) => (await fact(object, session)) === wanted;
  };

const negated =
  <T>(maker: Maker<T>): Maker<T> =>
  (value) => {
    const prepare = maker(value);
    return async (session) => {
      const test = await prepare(session);
      return async (object) => !(await test(object));
    };
  };

function sharedFilters<T extends { id: string }>(facts: {
  get(query: string, session: Session): Promise<T>;
  labels(object: T, session: Session): Promise<Record<string, string> | undefined>;
  created(object: T): Promise<number>;
}): Record<string, Maker<T>> {
  const label: Maker<T> = (text) => {
    const [, key, value] = /^([^=]+)(?:=(.*))?$/s.exec(text) ?? [];
    if (key === undefined) throw new UsageError('the filter label takes KEY or KEY=VALUE');
    return (session) => async (object) => {
      const labels = (await facts.labels(object, session)) ?? {};
      return Object.hasOwn(labels, key) && (value === undefined || labels[key] === value);
    };
  };
  const relative =
    (sign: number): Maker<T> =>
    (query) =>
    async (session) => {
      const time = await facts.created(await facts.get(query, session));
      return async (object) => Math.sign((await facts.created(object)) - time) === sign;
    };
  const until: Maker<T> = (text) => {
    const time = timeOf(text);
    return () => async (object) => (await facts.created(object)) < time;
  };
  const id: Maker<T> = (text) => () => (object) => object.id.startsWith(text.replace(/^sha256:/, ''));
  return { label, 'label!': negated(label), until, before: relative(-1), since: relative(1), id };
}

/** `*` and `?` stand for anything but a slash. It never goes back further than to the last `*`, so it cannot be slow. */
function matchesPart(pattern: string, text: string): boolean {
  let [at, star, resume] = [0, -1, 0];
  for (let read = 0; read < text.length; ) {
    if (pattern[at] === '*') [star, resume] = [++at, read];
    else if (pattern[at] === '?' || pattern[at] === text[read]) [at, read] = [at + 1, read + 1];
    else if (star < 0) return false;
    else [at, read] = [star, ++resume];
  }
  return /^\**$/.test(pattern.slice(at));
}

/** As in podman, a pattern may leave out the tag, and the registry or all that precedes the last slash. */
export function matchesName(pattern: string, name: string): boolean {
  const wanted = pattern.split('/');
  return [name, repositoryOf(name)].some((whole) => {
    const parts = whole.split('/');
    return [parts, parts.slice(1), parts.slice(-1)].some(
      (some) => some.length === wanted.length && some.every((part, at) => matchesPart(wanted[at] as string, part)),
    );
  });
}

/** A short word such as `db` is matched only against names, even if it is also the start of an ID. */
const reference: Maker<Image> =
  (pattern) =>
  async ({ repo }) => {
    const found = /^[0-9a-f]{1,11}$|[*?]/.test(pattern) ? undefined : await repo.images.find(pattern);
    return async (image) => image.id === found?.id || (await namesOf(image)).some((name) => matchesName(pattern, name));
  };

function imageFilters(): Record<string, Maker<Image>> {
  const shared = sharedFilters<Image>({
    get: (query, { repo }) => repo.images.get(query),
    labels: async (image) => (await image.config()).labels,
    created: async (image) => new Date((await image.config()).created ?? image.created).getTime(),
  });
  return {
    ...shared,
    after: shared.since as Maker<Image>,
    dangling: is(async (image) => (await image.names.list()).length === 0),
    readonly: is((image) => image.additionalStore !== undefined),
    reference,
    'reference!': negated(reference),
  };
}

const name: Maker<Container> = (text) => {
  try {
    // Docker's names begin with a slash, and scripts spell that out.
    const pattern = new RegExp(text.replace(/^(\^?)\/\??/, '$1'));
    return () => async (container) => (await container.names.list()).some((each) => pattern.test(each));
  } catch {
    throw new UsageError(`the filter name takes a regular expression, but got ${quote(text)}`);
  }
};

const status: Maker<Container> = (text) => {
  const isMounted = text === 'mounted' || text === 'running';
  if (!isMounted && !['created', 'exited', 'stopped'].includes(text))
    throw new UsageError(`the filter status takes mounted or created, but got ${quote(text)}`);
  return async ({ library, repo }) => {
    const mounted = new Set((await library.listMounts(repo)).map(({ layerId }) => layerId));
    return ({ layerId }) => mounted.has(layerId) === isMounted;
  };
};

function containerFilters(): Record<string, Maker<Container>> {
  const ancestor: Maker<Container> = (query) => async (session) => {
    const [isMeant, { repo }] = [await reference(query)(session), session];
    return async ({ imageId }) => repo.images.find(imageId).then((image) => image !== undefined && isMeant(image));
  };
  const shared = sharedFilters<Container>({
    get: (query, { repo }) => repo.containers.get(query),
    // A container whose labels cannot be read fails, and so is neither listed nor pruned by them.
    labels: async (container) => (await (await container.image()).config()).labels,
    created: async ({ created }) => created.getTime(),
  });
  return { ...shared, name, status, ancestor };
}

function parseFilters<T>(makers: Record<string, Maker<T>>, texts: readonly string[], keys = Object.keys(makers)) {
  const groups = new Map<string | number, ReturnType<Maker<T>>[]>();
  for (const [at, text] of texts.entries()) {
    // An empty value is refused: from an unset shell variable, it would match everything.
    const [, key = '', value = ''] = /^([^=]+)=(.+)$/s.exec(text) ?? [];
    if (!keys.includes(key))
      throw new UsageError(`${quote(text)} is not a filter; use KEY=VALUE, with one of the keys ${keys.join(', ')}`);
    const group = ALTERNATIVES.includes(key) ? key : at;
    groups.set(group, [...(groups.get(group) ?? []), (makers[key] as Maker<T>)(value)]);
  }
  return async (session: Session) => {
    const all = await Promise.all([...groups.values()].map((some) => Promise.all(some.map((each) => each(session)))));
    return async (object: T): Promise<boolean> => {
      for (const tests of all) if (!(await Promise.all(tests.map((test) => test(object)))).includes(true)) return false;
      return true;
    };
  };
}

export const parseImageFilters = (texts: readonly string[] = [], keys?: string[]) =>
  parseFilters(imageFilters(), texts, keys);

export const parseContainerFilters = (texts: readonly string[] = [], keys?: string[]) =>
  parseFilters(containerFilters(), texts, keys);
