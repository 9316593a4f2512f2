public class Answer {
    public static int answer() {
        return 40;
    }
}
