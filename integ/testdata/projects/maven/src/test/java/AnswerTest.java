import static org.junit.Assert.assertEquals;

import org.junit.Test;

public class AnswerTest {
    @Test
    public void theAnswer() {
        assertEquals(42, Answer.answer());
    }
}
