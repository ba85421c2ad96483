// inspect, history, diff
import { type Command, Option } from 'commander';
import { OvermountError } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import type { Change, Container, Image, Layer } from '../../index.js';
import { reportOmissions } from '../commands/archive.js';
import { addRemoteFlags, inspectRemote, wantsRemote } from '../commands/remote.js';
import { inspect } from '../display/describe.js';
import { formatSize, json, shortId } from '../display/formatting.js';
import { compressionFor, jsonOption } from '../flags.js';
import {
  destinationOf,
  findSubject,
  getSubject,
  kindOf,
  type Session,
  UsageError,
  withRepository,
} from '../session.js';
import { addFormatFlags, addTableFlags, present } from './output.js';
import { createdFields, inspectedContainer, inspectedImage, sizeField } from './podman-fields.js';

const LETTERS = { added: 'A', modified: 'C', deleted: 'D' };
const COMMAND_WIDTH = 45;

async function inspectLocal(session: Session, queries: string[], command: Command): Promise<void> {
  const { library, repo } = session;
  const type: 'container' | 'image' | 'layer' | undefined = session.kind ?? command.opts().type;
  const mounts = await library.listMounts(repo);
  const [objects, described] = [[] as (Container | Image | Layer)[], [] as object[]];
  for (const query of queries) {
    const found = type
      ? await repo[`${type}s`].get(query)
      : ((await findSubject(session, query)) ?? (await repo.layers.find(query)));
    if (!found) throw new OvermountError('NOT_FOUND', `no container, image or layer is known as ${quote(query)}`);
    objects.push(found);
    described.push(await inspect(found, mounts));
  }
  const fieldsOf = (object: Container | Image | Layer, at: number) => {
    if ('imageId' in object) return inspectedContainer(object, repo, mounts);
    return 'sealed' in object ? (described[at] as object) : inspectedImage(object, repo);
  };
  const fields = () => Promise.all(objects.map(fieldsOf));
  // Whoever writes `image inspect` has podman's output in mind.
  await present(command, {
    json: described,
    fields,
    text: async () => json(session.kind ? await fields() : described),
  });
}

async function history({ repo }: Session, query: string, command: Command): Promise<void> {
  const { trunc, human } = command.opts();
  const image = await repo.images.get(query);
  const steps = (await image.history()).reverse();
  const rows = steps.map(({ created, createdBy = '', comment = '', size, layerId = '' }, at) => ({
    // Only the last step is an image here.
    ID: at > 0 ? '<missing>' : trunc ? shortId(image.id) : image.id,
    ...createdFields(created),
    CreatedBy: trunc && createdBy.length > COMMAND_WIDTH ? `${createdBy.slice(0, COMMAND_WIDTH - 3)}...` : createdBy,
    Size: human === 'false' ? size : sizeField(size),
    Comment: comment,
    Layer: trunc ? shortId(layerId) : layerId,
  }));
  await present(command, {
    json: steps.map((step) => Object.fromEntries(Object.entries(step).map(([key, value = null]) => [key, value]))),
    ids: rows.map(({ ID }) => ID),
    headings: { CreatedSince: 'CREATED' },
    fields: () => rows,
    podmanJson: () =>
      steps.map(({ created, createdBy = '', size, comment = '' }, at) => {
        return { id: at > 0 ? '<missing>' : image.id, created, CreatedBy: createdBy, size, comment };
      }),
    text: () => [
      ['ID', 'CREATED', 'CREATED BY', 'SIZE', 'COMMENT'],
      ...rows.map(({ ID, CreatedSince, CreatedBy, Comment }, at) => {
        const { created = 'unknown', size = 0 } = steps[at] ?? {};
        const [when, bytes] = human === 'false' ? [created, `${size}`] : [CreatedSince, formatSize(size)];
        return [ID, when, CreatedBy.replace(/\s+/g, ' '), bytes, Comment];
      }),
    ],
  });
}

function changesByKind(changes: Change[]) {
  const pathsOf = (wanted: Change['kind']): string[] | undefined => {
    const paths = changes.filter(({ kind }) => kind === wanted).map(({ path }) => path);
    return paths.length > 0 ? paths : undefined;
  };
  return { changed: pathsOf('modified'), added: pathsOf('added'), deleted: pathsOf('deleted') };
}

async function diff(session: Session, query: string, other: string | undefined, command: Command) {
  const { library, repo, task } = session;
  const { output, copyTo, format, json: asJson } = command.opts();
  const container = session.kind === 'image' ? undefined : await repo.containers.find(query);
  const subject = container ?? (await getSubject(session, query));
  if (copyTo !== undefined) {
    if (!container || other !== undefined) throw new UsageError('--copy-to takes one container');
    return reportOmissions(await library.copyChanges(container, copyTo, task), undefined);
  }
  const topOf = async ({ layerId }: Container | Image) => (layerId === undefined ? null : repo.layers.get(layerId));
  const top = await topOf(subject);
  const since =
    other === undefined ? {} : { since: await topOf(await getSubject({ ...session, kind: undefined }, other)) };
  if (!top && (output ?? other) !== undefined)
    throw new OvermountError('INVALID_LAYER', `${quote(query)} has no layers`);
  if (output !== undefined)
    return void (await top?.pack(destinationOf(output), { ...task, ...since, compression: compressionFor(output) }));
  const changes = (await top?.changes({ signal: task.signal, ...since })) ?? [];
  if (asJson || format) return json(asJson ? changes : changesByKind(changes));
  return changes.map(({ kind, path }) => `${LETTERS[kind]} ${path}`);
}

export function addDetailCommands(program: Command): void {
  addRemoteFlags(addFormatFlags(program.command('inspect'), '-f, --format'))
    .description('print all that is known of containers, images or layers, as a JSON array')
    .argument('<name...>', "or docker://REFERENCE, or another of copy's sources")
    .addOption(new Option('-t, --type <type>', 'look for this kind only').choices(['container', 'image', 'layer']))
    .action((queries: string[], _flags, command) =>
      kindOf(command) !== 'container' && wantsRemote(queries, command)
        ? inspectRemote(queries, command)
        : withRepository(command, (session) => inspectLocal(session, queries, command)),
    );

  addTableFlags(program.command('history'))
    .description('list the steps that made an image, newest first')
    .argument('<image>')
    .option('-q, --quiet', 'print IDs alone')
    .addOption(new Option('-H, --human <boolean>', 'with false, show exact times and bytes').choices(['true', 'false']))
    .action((query, _flags, command) => withRepository(command, (session) => history(session, query, command)));

  program
    .command('diff')
    .description("list what a container, or an image's top layer, has added (A), changed (C) and deleted (D)")
    .argument('<name>', 'a container or an image')
    .argument('[other]', 'compare it with this container or image instead')
    .addOption(jsonOption())
    .addOption(new Option('--format <format>', "podman's JSON, by kind of change").choices(['json']).conflicts('json'))
    .addOption(
      new Option('-o, --output <file>', "write them as a layer's tar instead").conflicts(['json', 'format', 'copyTo']),
    )
    .addOption(
      new Option('--copy-to <dir>', "copy a container's added and changed files there instead").conflicts([
        'json',
        'format',
      ]),
    )
    .action((query, other, _flags, command) =>
      withRepository(command, (session) => diff(session, query, other, command)),
    );
}
