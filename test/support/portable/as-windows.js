// Import this first, and the library follows its rules for Windows.
import { loadAs } from './pretend.js';

loadAs('win32');
