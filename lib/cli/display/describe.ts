// Layers, images and containers as the plain objects that --json prints.
import type { Container, Image, Layer, MountInfo, OvermountError } from '../../index.js';

/** One damaged object must not take a whole listing with it. */
export async function orDamage<T>(object: { id: string }, described: Promise<T>) {
  return described.catch((error: OvermountError) => {
    if (error.code !== 'DAMAGED' && error.code !== 'NOT_FOUND') throw error;
    return { id: object.id, names: [] as string[], error: error.message };
  });
}

const mountOf = (mounts: readonly MountInfo[], id: string | undefined): string | null =>
  mounts.find(({ layerId }) => layerId === id)?.path ?? null;

export async function describeImage(image: Image) {
  const [names, config, layers] = await Promise.all([image.names.list(), image.config(), image.layers()]);
  const lazyPull = await (await import('../../index.js')).pullStatus(image);
  return {
    id: image.id,
    names,
    created: config.created ?? image.created.toISOString(),
    size: layers.reduce((sum, layer) => sum + (layer.size ?? 0), 0),
    layers: layers.map((layer) => layer.digest ?? layer.id),
    labels: config.labels ?? {},
    additionalStore: image.additionalStore ?? null,
    ...(lazyPull && { lazyPull }),
  };
}

export type ImageSummary = Awaited<ReturnType<typeof describeImage>>;

export async function describeLayer(layer: Layer, mounts: readonly MountInfo[]) {
  const { id, sealed, parentId = null, digest = null, size = null } = layer;
  const names = await layer.names.list();
  return {
    id,
    names,
    created: layer.created.toISOString(),
    parent: parentId,
    sealed,
    digest,
    size,
    mountPath: mountOf(mounts, id),
    additionalStore: layer.additionalStore ?? null,
  };
}

export async function describeContainer(container: Container, mounts: readonly MountInfo[]) {
  const { id, imageId: image, layerId: layer } = container;
  return {
    id,
    names: await container.names.list(),
    created: container.created.toISOString(),
    image,
    layer,
    mountPath: mountOf(mounts, layer),
    uidMap: container.uidMap,
    gidMap: container.gidMap,
  };
}

/** All that is known of one object. */
export async function inspect(object: Container | Image | Layer, mounts: readonly MountInfo[]): Promise<object> {
  const attached = {
    formerNames: await object.names.former(),
    metadata: (await object.metadata.get()) ?? null,
    data: await object.data.list(),
  };
  if ('imageId' in object) return { type: 'container', ...(await describeContainer(object, mounts)), ...attached };
  if ('sealed' in object)
    return {
      type: 'layer',
      ...(await describeLayer(object, mounts)),
      path: object.path ?? null,
      blobs: await object.blobs(),
      ...attached,
    };
  const { toOciConfig } = await import('../../index.js');
  const details = {
    topLayer: object.layerId ?? null,
    mountPath: mountOf(mounts, object.layerId),
    manifests: [...(await object.manifests()).keys()],
    indexes: [...(await object.indexes()).keys()],
    signatures: await object.signatures(),
    lastUsed: (await object.lastUsed()).toISOString(),
  };
  return {
    type: 'image',
    ...(await describeImage(object)),
    ...details,
    ...attached,
    config: toOciConfig(await object.config()),
  };
}
