// overmount/testing: a fresh container for each test, from an image that parallel workers prepare once.
import '../sys/process/dispose-symbols.js';

export type { ArchiveSource, RegistrySource, TestImageSource } from './prepare.js';
export { removeTestImages, type TestRepositoryOptions } from './shared-repository.js';
export { type TestContext, type TestImage, testImage } from './test-image.js';
