// Images and containers under the field names that podman's templates and JSON have.
import { isObject } from '../../common/json.js';
import { printable } from '../../common/text.js';
import type { Container, Image, ImageConfig, MountInfo, Repository } from '../../index.js';
import { describeContainer, describeImage } from '../display/describe.js';
import { formatAge, formatSize } from '../display/formatting.js';
import { namesOf } from '../session.js';
import { SafeText } from '../template/values.js';

export const mapOf = (value: unknown): Map<string, unknown> => new Map(isObject(value) ? Object.entries(value) : []);

export const sizeField = (bytes: number): SafeText => new SafeText(formatSize(bytes), bytes);

export const namesField = (names: readonly string[]): SafeText => new SafeText(printable(names.join(',')), names);

/** As Go prints a time. In JSON it is RFC 3339. */
export function timeField(text: string | undefined): SafeText {
  const time = new Date(text ?? Number.NaN);
  if (Number.isNaN(time.getTime())) return new SafeText('unknown', null);
  return new SafeText(`${time.toISOString().replace('T', ' ').slice(0, -5)} +0000 UTC`, text);
}

export function createdFields(text: string | undefined) {
  const time = new Date(text ?? Number.NaN);
  const [age, seconds] = [formatAge(time), Math.floor(time.getTime() / 1000)];
  return { Created: new SafeText(age, seconds), CreatedAt: timeField(text), CreatedSince: age };
}

/** A name that has a digest has no tag. */
export function splitName(name: string): [repository: string, tag: string] {
  const [, repository = name, tag = '<none>'] = /^([^@]*):([^:/@]*)$/.exec(name) ?? [];
  return [repository, tag];
}

/** A name without its tag or digest. */
export const repositoryOf = (name: string): string => splitName(name)[0].replace(/@.*/, '');

/** An image from a Docker archive, an import or a commit has no manifest, and so no digest, until it is pushed. */
export async function digestFields(image: Image, names: readonly string[]) {
  const digests = [...(await image.indexes()).keys(), ...(await image.manifests()).keys()];
  const repositories = new Set(names.map(repositoryOf));
  return {
    Digest: digests[0] ?? '',
    RepoTags: names.filter((name) => !name.includes('@')),
    RepoDigests: [...repositories].flatMap((name) => digests.map((digest) => `${name}@${digest}`)),
  };
}

/** The fields that podman always has are there even if the config lacks them. */
export async function configFields(config: ImageConfig) {
  const { config: given } = (await import('../../index.js')).toOciConfig(config);
  const own = Object.entries(isObject(given) ? given : {}).filter(([, value]) => value !== null);
  return {
    ...{ User: '', Env: [], Entrypoint: [], Cmd: [], WorkingDir: '', StopSignal: '', Healthcheck: null },
    ...Object.fromEntries(own),
    ...{ ExposedPorts: mapOf(config.exposedPorts), Volumes: mapOf(config.volumes), Labels: mapOf(config.labels) },
  };
}

/** Lets templates use `.ID` for `.Id`. It is not enumerable, since podman's JSON does not have it. */
const withShortSpelling = <T extends { Id: string }>(fields: T): T =>
  Object.defineProperty(fields, 'ID', { value: fields.Id });

export async function inspectedImage(image: Image, { driver }: Repository) {
  const config = await image.config();
  const { id, names, created, size, layers } = await describeImage(image);
  const history = (await image.history()).map(({ created, createdBy, author, comment, layerId }) => {
    return { created, created_by: createdBy, author, comment, empty_layer: layerId === undefined || undefined };
  });
  return withShortSpelling({
    Id: id,
    ...(await digestFields(image, names)),
    Parent: config.parent ?? '',
    Comment: config.comment ?? history.at(-1)?.comment ?? '',
    Created: timeField(created),
    Config: await configFields(config),
    Author: config.author ?? '',
    Architecture: config.architecture ?? '',
    Variant: config.variant ?? '',
    Os: config.os ?? '',
    Size: size,
    VirtualSize: size,
    GraphDriver: { Name: driver },
    RootFS: { Type: 'layers', Layers: layers },
    Labels: mapOf(config.labels),
    User: config.user ?? '',
    History: history,
    NamesHistory: [...names, ...(await image.names.former())],
    LastUsed: timeField((await image.lastUsed()).toISOString()),
  });
}

/** A container outlives an image that is damaged, or that an additional store has lost. */
export async function originOf(repo: Repository, imageId: string): Promise<{ name: string; config: ImageConfig }> {
  try {
    const image = await repo.images.get(imageId);
    return { name: (await namesOf(image))[0] ?? imageId, config: await image.config() };
  } catch (error) {
    if (!['DAMAGED', 'NOT_FOUND'].includes((error as { code: string }).code)) throw error;
    return { name: imageId, config: {} };
  }
}

export async function inspectedContainer(container: Container, repo: Repository, mounts: readonly MountInfo[]) {
  const { id, names, created, image, mountPath } = await describeContainer(container, mounts);
  const { name, config } = await originOf(repo, image);
  return withShortSpelling({
    Id: id,
    Name: names[0] ?? '',
    Created: timeField(created),
    State: { Status: mountPath ? 'mounted' : 'created' },
    Image: image,
    ImageName: name,
    Driver: repo.driver,
    GraphDriver: { Name: repo.driver, Data: mapOf(mountPath ? { MergedDir: mountPath } : {}) },
    Config: { ...(await configFields(config)), Image: name },
  });
}
