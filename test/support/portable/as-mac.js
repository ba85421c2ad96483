// Import this first, and the library follows its rules for macOS.
import { loadAs } from './load-as.js';

loadAs('darwin');
