export function answer(): number {
  return 40;
}
