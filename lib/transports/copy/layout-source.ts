// An OCI layout, in a directory or an archive, as a source.
import { algorithmOf, digestOf, verifyDigest } from '../../common/digest.js';
import { composeIndex } from '../../oci/compose.js';
import { type Descriptor, FULL_NAME, manifestFile, REF_NAME } from '../../oci/manifest.js';
import { expandReference } from '../../oci/reference.js';
import type { ReadContext } from '../readers/incoming.js';
import { isImageEntry, layoutDocuments, nameOf, readLayoutIndex, requireBlob } from '../readers/oci-reader.js';
import { type BlobReader, ImageSource, type SourceFacts } from './image-source.js';
import { type FileLocator, formatLocator, select } from './locator.js';

/** `entries` are one manifest or index, or the platforms of one image. */
export async function sourceIn(
  context: ReadContext,
  name: string,
  entries: readonly Descriptor[],
  tags?: SourceFacts['tags'],
): Promise<ImageSource> {
  const reader: BlobReader = {
    ...layoutDocuments(context),
    async *blob(descriptor) {
      yield* (await requireBlob(context.bundle, descriptor)).chunks();
    },
  };
  const [only] = entries;
  if (!only || entries.length > 1)
    return new ImageSource({ name, top: composeIndex(entries), tags }, reader, context.limits);
  const bytes = await reader.read(only, 'manifest');
  verifyDigest(`the manifest ${only.digest}`, only.digest, digestOf(bytes, algorithmOf(only.digest)));
  return new ImageSource({ name, top: manifestFile(bytes), tags }, reader, context.limits);
}

export async function openLayout(context: ReadContext, locator: FileLocator): Promise<ImageSource> {
  const listed = await readLayoutIndex(context);
  const all = listed.filter(isImageEntry);
  const namesOf = ({ annotations = {} }: Descriptor) =>
    [annotations[REF_NAME], annotations[FULL_NAME]].flatMap((each) => each || []);
  // One manifest under several names is one image, and so are several platforms under one name.
  const grouped = (entries: Descriptor[]): Descriptor[][] => {
    const distinct = [...new Map(entries.map((entry) => [entry.digest, entry])).values()];
    const isOneImage = distinct.every(
      (entry) => entry.platform && namesOf(entry)[0] === namesOf(distinct[0] as Descriptor)[0],
    );
    return isOneImage && distinct.length > 0 ? [distinct] : distinct.map((entry) => [entry]);
  };
  const matches = (name: string): Descriptor[][] => {
    const exact = all.filter((entry) => namesOf(entry).includes(name));
    return grouped(
      exact.length > 0 ? exact : all.filter((entry) => expandReference(name).includes(nameOf(entry) ?? '')),
    );
  };
  const images = locator.name === undefined ? grouped(all) : all.map((entry) => [entry]);
  return sourceIn(
    context,
    formatLocator(locator),
    select(locator, images, (entries) => entries.flatMap(namesOf), matches),
    new Map(listed.map((entry) => [entry.annotations?.[REF_NAME], entry])),
  );
}
