// npm runs this before it packs the project, or installs it from git.
import { compile } from './setup.js';

compile();
